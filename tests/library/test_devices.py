"""Data on a second device, and examples on two devices and in two processes."""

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

if processes == 1:
    with jax.set_mesh(sharding.mesh):
        again = lmrun.Examples(c.function, *c.data)
        ridge = lmrun.regularizers.Ridge(0.1)
        again = lmrun.least_squares(again, np.zeros(size), regularizer=ridge)
    np.testing.assert_allclose(again.x, result.x, atol=1e-12)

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


ON_SECOND_DEVICE = """
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np, lmrun
from lmrun._jaxpr import execution

first, second = jax.devices("cpu")
used, lower = set(), execution.Computation._lower

def noting(self, *arguments, **options):
    lowered = lower(self, *arguments, **options)
    used.update(lowered._lowering._device_list)
    return lowered

execution.Computation._lower = noting
t = np.linspace(0, 4, 30)
y = np.random.default_rng(0).normal(2 * np.exp(-t), 0.01)

def residual(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y

def everything(t, y):
    fit = lmrun.least_squares(residual, [1, 1], (t, y))
    yield from (fit.x, fit.standard_errors(), *fit.intervals())
    yield lmrun.least_squares(residual, [1, 1], (t, y), solver="proposed").x
    yield lmrun.least_squares(lmrun.Examples(residual, t, y), [1, 1]).x
    yield lmrun.prepare(residual, [1, 1], (t, y)).solve(args=(t, 2 * np.asarray(y))).x
    yield lmrun.least_squares_many(residual, np.ones((3, 2)), (t, y), (0, None, None)).x[0]
    yield lmrun.multistart(residual, [1, 1], (t, y), bounds=(0, 3), starts=3).best.x

with jax.default_device(first):
    expected = [*everything(t, y)]
    assert used == {first}
    used.clear()
    np.testing.assert_array_equal([*everything(*jax.device_put((t, y), second))], expected)
    assert used == {second}

    apart = jax.device_put(t, first), jax.device_put(y, second)
    fit = lmrun.least_squares(residual, [1, 1], apart)
    np.testing.assert_array_equal(fit.x, expected[0])
    np.testing.assert_allclose(fit.propagate(lambda p: p[0] * apart[1])[0], fit.x[0] * y)
"""


def test_a_solve_runs_on_the_device_that_holds_its_data():
    subprocess.run([sys.executable, "-P", "-c", ON_SECOND_DEVICE], check=True, timeout=400)
