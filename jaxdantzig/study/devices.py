"""Chunks of draws spread over devices, in one process or in all those of `jax.distributed`."""

import contextlib
import functools
import math
import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdantzig.support.watch import aside, on_main_thread

_AXIS = "draws"
_HOST_MEMORY = 2**30  # A CPU reports no limit. This much is shared by a process's devices.
_CHUNKS = 10  # Enough for the progress bar to move, and for a kill to cost little.


def users_mesh(constants: Iterable[Any]) -> Mesh | None:
    """The mesh of `jax.set_mesh`, or else one that closed-over data is on."""
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.device_put(0, PartitionSpec()).sharding.mesh
    meshes = (getattr(getattr(value, "sharding", None), "mesh", None) for value in constants)
    return next((m for m in meshes if isinstance(m, Mesh)), None)


class Cluster:
    """The devices of a study, and the processes that own them."""

    def __init__(self, devices: Sequence[Any] | None, mesh: Mesh | None = None) -> None:
        usual = jax.devices() if mesh is None else list(mesh.devices.flat)
        self.devices = usual if devices is None else devices
        if (
            not isinstance(self.devices, Sequence)
            or not all(isinstance(device, jax.Device) for device in self.devices)
            or not 0 < len(set(self.devices)) == len(self.devices)
        ):
            raise ValueError(f"devices must be a list of distinct JAX devices, not {devices!r}.")
        if mesh is not None and set(self.devices) != set(usual):
            raise ValueError(
                "devices must be those of the mesh that is set, or that the function's data is on."
            )
        self.is_users_mesh = mesh is not None
        self.mesh = Mesh(np.array(self.devices), (_AXIS,)) if mesh is None else mesh
        owners = {device.process_index for device in self.devices}
        self.is_shared = owners != {jax.process_index()}
        if self.is_shared and len(owners) < jax.process_count():
            raise ValueError("devices must be this process's own, or include every process.")
        self.is_leader = not self.is_shared or jax.process_index() == 0

    def gather(self, value: np.ndarray) -> np.ndarray:
        """Each process's value, stacked. It travels as bytes, which no dtype setting rounds."""
        if not self.is_shared:
            return value[None]
        stacked = np.asarray(multihost_utils.process_allgather(value.reshape(-1).view(np.uint8)))
        return stacked.view(value.dtype).reshape(-1, *value.shape)

    def on_leader(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Act in the first process alone, and give all its answer.

        If the action fails they all raise, so that none waits.
        """
        if not self.is_shared:
            return action(*arguments)
        failure, answer = None, b""
        if self.is_leader:
            try:
                answer = pickle.dumps(action(*arguments))
            except Exception as error:
                failure = error
        length = self.gather(np.array(len(answer))).max()
        if failure is not None:
            raise failure
        if not length:
            raise RuntimeError("Process 0 could not use the checkpoint. Its own error says why.")
        sent = multihost_utils.broadcast_one_to_all(np.frombuffer(answer.ljust(length), np.uint8))
        return pickle.loads(np.asarray(sent, np.uint8).tobytes())

    def memory(self) -> int:
        """The bytes that a chunk may take on each device."""
        local = [d for d in self.devices if d.process_index == jax.process_index()]
        stats = local[0].memory_stats() or {}
        if "bytes_limit" in stats:
            return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
        return _HOST_MEMORY // len(local)


class Program(NamedTuple):
    """A compiled function of arguments with `size` rows, one for each draw."""

    compiled: Any
    sharding: NamedSharding
    size: int

    @classmethod
    def build(
        cls, draw: Callable[..., Any], example: Any, cluster: Cluster, lanes: int
    ) -> "Program":
        """Compile `lanes` draws for each device. `example` holds the arguments of one."""
        mesh, batched = cluster.mesh, jax.vmap(draw)
        split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

        def lower(chunk: Callable[..., Any], spec: PartitionSpec, size: int) -> "Program":
            sharding = NamedSharding(mesh, spec)
            output = NamedSharding(mesh, whole) if cluster.is_shared else sharding
            rows = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((size,), a.dtype, sharding=sharding), example
            )
            compiled = jax.jit(chunk, out_shardings=output).lower(*rows).compile()
            return cls(compiled, sharding, size)

        # Under shard_map each device leaves its loops when its own lanes are done. Sharding the
        # vmap instead makes all devices agree on every step of every loop.
        apart = jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        if not cluster.is_users_mesh:
            return lower(apart, split, lanes * mesh.size)
        # shard_map cannot close over data on explicit axes, and the draws cannot be split over an
        # axis that the function uses itself. JAX refuses these with errors of several types. The
        # function has been traced alone, so any other error comes again from the last attempt.
        for chunk in (apart, batched):
            with contextlib.suppress(Exception):
                return lower(chunk, split, lanes * mesh.size)
        return lower(batched, whole, lanes)

    def memory(self) -> int:
        """The bytes that a run takes on each device, or 0 where the backend does not say."""
        stats = self.compiled.memory_analysis()
        return 0 if stats is None else stats.temp_size_in_bytes + stats.output_size_in_bytes

    def run(self, indices: np.ndarray, parameters: Any) -> Any:
        """The results of at most `size` draws. Spare lanes repeat the last, and are cut off."""

        def place(rows: np.ndarray) -> Array:
            padded = np.pad(rows, (0, self.size - len(rows)), mode="edge")
            return jax.make_array_from_callback(padded.shape, self.sharding, padded.__getitem__)

        chunk = functools.partial(self.compiled, *jax.tree.map(place, (indices, parameters)))
        # If one of several devices stopped, the others would wait for it.
        results = aside(chunk) if self.sharding.num_devices == 1 and on_main_thread() else chunk()
        return jax.tree.map(lambda rows: np.asarray(rows)[: len(indices)], results)


def compile_chunks(
    draw: Callable[..., Any], example: Any, cluster: Cluster, draws: int, chunk_size: int | None
) -> Program:
    """The program for `draws` draws: `chunk_size` lanes a device, or as many as suit its memory."""
    share = math.ceil(draws / len(cluster.devices))

    def balanced(lanes: int) -> int:
        """The fewest lanes that need no more chunks, so that few lanes are spare."""
        return math.ceil(share / math.ceil(share / max(lanes, 1)))

    if chunk_size is not None:
        return Program.build(draw, example, cluster, balanced(chunk_size))
    # Compiling allocates nothing, so start from the size that we want: most studies fit at once.
    lanes = math.ceil(share / _CHUNKS)
    while True:
        program = Program.build(draw, example, cluster, lanes)
        room = cluster.gather(np.array(cluster.memory() / max(program.memory(), 1))).min()
        if room >= 1 or lanes == 1:
            return program
        lanes = balanced(int(0.9 * room * lanes))
