"""The problem: its design, its terms, how a point is judged, and what a solve returns."""
