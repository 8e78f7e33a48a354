"""What the package exports, and the direction of its imports."""

import ast
import re
from pathlib import Path

import jaxdantzig as jd

PACKAGE = Path(jd.__file__).parent

# Each of these is a promise: add to the list, and never take from it.
EXPORTS = """
    ADM CheckpointError ClassDictionary ConvergenceWarning DCT Dictionary Fourier FrameSeparation
    Gabor StationaryWavelet
    FunctionOperator Haar History Identity Mask Mixture Operator POA POAState Path RandomDCT
    Separation Solution Status Study Training Wavelet bernoulli_sensing class_dictionary
    classify_mixture delta_max dot_test gaussian_sensing load_usps monte_carlo path poa_history
    engine path_gram solve_gram
    poa_step separate separate_frames solve train
    load_study
    Tones fill_gaps
    Method certificate history
    Trend Seasonal Steps Peaks decompose
    Convolution Analysis TotalVariation as_linear_operator
"""

# A module may import from those before it.
ORDER = """
    support operators native problem methods solver separation series study learning mixtures
    sklearn plots moved __init__
"""


def test_the_exports_are_pinned_and_documented():
    assert sorted(jd.__all__) == sorted(EXPORTS.split())
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text()
    for name in jd.__all__:
        assert getattr(jd, name).__doc__
        assert re.search(rf"`{name}\b", reference), name


def test_imports_run_one_way():
    rank = ORDER.split().index
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("jax._src"), file
                for alias in node.names:
                    package, part, *_ = f"{node.module}.{alias.name}".split(".")
                    assert package != "jaxdantzig" or rank(part) <= rank(own), (file, part)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_links_in_the_docs_lead_somewhere():
    pages, broken = [PACKAGE.parent / "README.md", *PACKAGE.parent.glob("docs/*.md")], []
    for page in pages:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert not broken
