"""Chunks of draws spread over devices, in one process or in all those of `jax.distributed`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "draws"
_HOST_MEMORY = 2**30  # A CPU reports no limit. This much is shared by a process's devices.
_CHUNKS = 10  # Enough for the progress bar to move, and for a kill to cost little.


class Cluster:
    """The devices of a study, and the processes that own them."""

    def __init__(self, devices: Sequence[Any] | None) -> None:
        self.devices = jax.devices() if devices is None else devices
        if (
            not isinstance(self.devices, Sequence)
            or not all(isinstance(device, jax.Device) for device in self.devices)
            or not 0 < len(set(self.devices)) == len(self.devices)
        ):
            raise ValueError(f"devices must be a list of distinct JAX devices, not {devices!r}.")
        owners = {device.process_index for device in self.devices}
        self.is_shared = owners != {jax.process_index()}
        if self.is_shared and len(owners) < jax.process_count():
            raise ValueError("devices must be this process's own, or include every process.")
        self.is_leader = not self.is_shared or jax.process_index() == 0

    def gather(self, value: np.ndarray) -> np.ndarray:
        """Each process's value, stacked. It travels as bytes, which no dtype setting rounds."""
        if not self.is_shared:
            return value[None]
        stacked = np.asarray(multihost_utils.process_allgather(_bytes(value)))
        return stacked.view(value.dtype).reshape(-1, *value.shape)

    def broadcast(self, arrays: Sequence[np.ndarray]) -> None:
        """Overwrite contiguous arrays with the leader's."""
        if self.is_shared:
            for array in arrays:
                _bytes(array)[:] = multihost_utils.broadcast_one_to_all(_bytes(array))

    def on_leader(self, action: Callable[[], None]) -> None:
        """Act in the first process alone. If that fails they all raise, so that none waits."""
        failure = None
        if self.is_leader:
            try:
                action()
            except Exception as error:
                failure = error
        has_failed = self.gather(np.array(failure is not None)).any()
        if failure is not None:
            raise failure
        if has_failed:
            raise RuntimeError("Process 0 could not use the checkpoint. Its own error says why.")

    def memory(self) -> int:
        """The bytes that a chunk may take on each device."""
        local = [d for d in self.devices if d.process_index == jax.process_index()]
        stats = local[0].memory_stats() or {}
        if "bytes_limit" in stats:
            return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
        return _HOST_MEMORY // len(local)


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


class Program(NamedTuple):
    """A compiled function of `size` draw indices."""

    compiled: Any
    sharding: NamedSharding
    size: int

    @classmethod
    def build(cls, draw: Callable[[Array], Any], cluster: Cluster, lanes: int) -> "Program":
        """Compile `lanes` draws for each device."""
        mesh = Mesh(np.array(cluster.devices), (_AXIS,))
        split = PartitionSpec(_AXIS)
        # Under shard_map each device leaves its loops when its own lanes are done. Sharding the
        # vmap instead would make all devices agree on every step of every loop.
        chunk = jax.shard_map(
            jax.vmap(draw), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
        sharding, size = NamedSharding(mesh, split), lanes * mesh.size
        output = NamedSharding(mesh, PartitionSpec()) if cluster.is_shared else sharding
        indices = jax.ShapeDtypeStruct((size,), np.uint32, sharding=sharding)
        return cls(jax.jit(chunk, out_shardings=output).lower(indices).compile(), sharding, size)

    def memory(self) -> int:
        """The bytes that a run takes on each device, or 0 where the backend does not say."""
        stats = self.compiled.memory_analysis()
        return 0 if stats is None else stats.temp_size_in_bytes + stats.output_size_in_bytes

    def run(self, indices: np.ndarray) -> Any:
        """The results of at most `size` draws. Spare lanes repeat the last, and are cut off."""
        padded = np.pad(indices.astype(np.uint32), (0, self.size - len(indices)), mode="edge")
        sharded = jax.make_array_from_callback(padded.shape, self.sharding, padded.__getitem__)
        return jax.tree.map(lambda rows: np.asarray(rows)[: len(indices)], self.compiled(sharded))


def compile_chunks(
    draw: Callable[[Array], Any], cluster: Cluster, draws: int, chunk_size: int | None
) -> Program:
    """The program for `draws` draws: `chunk_size` lanes a device, or as many as suit its memory."""
    share = math.ceil(draws / len(cluster.devices))

    def balanced(lanes: int) -> int:
        """The fewest lanes that need no more chunks, so that few lanes are spare."""
        return math.ceil(share / math.ceil(share / max(lanes, 1)))

    if chunk_size is not None:
        return Program.build(draw, cluster, balanced(chunk_size))
    # Compiling allocates nothing, so start from the size that we want: most studies fit at once.
    lanes = math.ceil(share / _CHUNKS)
    while True:
        program = Program.build(draw, cluster, lanes)
        room = cluster.gather(np.array(cluster.memory() / max(program.memory(), 1))).min()
        if room >= 1 or lanes == 1:
            return program
        lanes = balanced(int(0.9 * room * lanes))
