"""Examples on two devices and in two processes, against one device."""

import json
import socket
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, sys, time
import jax

devices, processes, rank, port = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)

import jax.numpy as jnp, numpy as np, lmrun

sharding = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), jax.P("rows"))
random, found = np.random.default_rng(0), []

def examples(count, size):
    rows = random.normal(size=(count, size))
    y = np.tanh(rows.mean(axis=1)) + 0.1 * random.normal(size=count)
    own = (np.array_split(a, processes)[rank] for a in (rows, y))
    spread = (jax.make_array_from_process_local_data(sharding, a) for a in own)
    return lmrun.Examples(lambda w, row, y: jnp.tanh(w @ row) - y, *spread)

for count, size in (10_002, 55), (40, 70):
    c = examples(count, size)
    result = lmrun.least_squares(c, np.zeros(size), regularizer=lmrun.regularizers.Ridge(0.1))
    assert result.success, result.message
    found += [result.objective, *result.x]

# The processes read different times, and only one of them wants to stop.
def slow(progress):
    time.sleep(0.05 * rank)

ends = [
    lmrun.least_squares(c, np.zeros(size), solver="adam", stop=stop, callback=callback)
    for stop, callback in (
        (lmrun.Stop(seconds=0.2), slow),
        (lmrun.Stop(iterations=50), lambda progress: rank == 0 and progress.iteration == 3),
    )
]
print(json.dumps([found, [(end.status, end.iterations) for end in ends]]))
"""


def solved(devices, processes):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    commands = [
        [sys.executable, "-P", "-c", SCRIPT, *map(str, (devices, processes, rank, port))]
        for rank in range(processes)
    ]
    children = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True) for c in commands]
    try:
        outputs = [child.communicate(timeout=400)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert not any(child.returncode for child in children)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def test_two_devices_and_two_processes_find_what_one_device_finds():
    ((expected, _),), on_devices, (first, second) = solved(1, 1), solved(2, 1), solved(1, 2)
    assert first == second
    for found, (timed, stopped) in (*on_devices, first):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
        assert timed[0] in ("time_limit", "converged") and stopped == ["interrupted", 3]
