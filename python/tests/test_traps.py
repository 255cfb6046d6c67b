"""Calls that do something else than they seem to, and surroundings that are not the usual ones."""

import platform
import subprocess
import sys

import mrflp
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it sets limits and modes as Linux has them")


def run(script, *words, **options):
    line = [sys.executable, "-c", f"import mrflp, numpy as np\n{script}", *words]
    done = subprocess.run(line, capture_output=True, text=True, timeout=600, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_new_unaries_drop_evidence_with_a_warning():
    model = mrflp.grid(np.zeros((2, 3, 2)))
    model.with_unaries(np.ones((2, 3, 2))).with_evidence({0: 1})
    with pytest.warns(UserWarning, match="call with_evidence after"):
        changed = model.with_evidence({0: 1}).with_unaries(np.ones((2, 3, 2)))
    assert changed.energy(np.zeros((2, 3))) == 6


def test_scores_with_the_default_pairwise():
    scores = np.zeros((1, 2, 2))
    with pytest.warns(UserWarning, match="rewards neighbours that differ"):
        assert mrflp.solve(mrflp.grid(scores, maximize=True)).value == 1
    with pytest.warns(UserWarning, match="rewards neighbours that differ"):
        mrflp.graph(scores[0], [(0, 1)], maximize=True)
    assert mrflp.grid(scores, mrflp.Potts(0, -1), maximize=True).energy([[0, 1]]) == 1
    mrflp.grid(scores, mrflp.Potts(), maximize=True)
    mrflp.grid(scores, weights=-1, maximize=True)
    mrflp.graph(scores[0], maximize=True)


def test_channels_first():
    for shape, axis in [((4, 200, 300), 0), ((21, 64, 64), 0), ((1, 3, 40, 30), 1), ((2, 30, 32, 32), 0)]:
        with pytest.warns(UserWarning, match=rf"moveaxis\(unaries, {axis}, -1\)"):
            assert mrflp.grid(np.zeros(shape)).shape == shape[:-1]
    for shape in [(200, 300, 4), (100, 120, 256), (8, 100, 100, 16), (3, 3, 1000), (20, 400), (1, 50, 60)]:
        mrflp.grid(np.zeros(shape))
    mrflp.grid(np.zeros((4, 200, 300)), neighbours=4)
    with pytest.raises(ValueError, match=r"weights.*moveaxis\(unaries, 0, -1\)"):
        mrflp.grid(np.zeros((4, 40, 30)), weights=[np.ones((39, 30)), np.ones((40, 29))])


@pytest.mark.parametrize("mask", [None, np.arange(40).reshape(5, 8) > 2])
def test_errors_on_a_grid_name_the_pixel(mask):
    costs, weights = np.zeros((5, 8, 3)), [np.ones((4, 8)), np.ones((5, 7))]
    model = mrflp.grid(costs, mask=mask)
    with pytest.raises(ValueError, match=r"label 7 .* pixel \[1, 2\]"):
        model.with_evidence({10: 7})
    weights[0][2, 6] = np.nan
    with pytest.raises(ValueError, match=r"NaN .*pixel \[2, 6\] and pixel \[3, 6\]"):
        mrflp.grid(costs, weights=weights, mask=mask)
    costs[3, 1, 2] = np.nan
    for build in [lambda: mrflp.grid(costs, mask=mask), lambda: model.with_unaries(costs)]:
        with pytest.raises(ValueError, match=r"cost 2 is NaN.*pixel \[3, 1\]"):
            build()


@on_linux
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it sets a register of x86")
@pytest.mark.parametrize("mode", [0x8000, 0x40, 0x8040])
def test_no_claim_depends_on_flush_to_zero(mode):
    script = f"""
import ctypes, fractions
tiny = np.float32([[-1e-40, 1e-40], [3e-40, -2e-40]])
least = sum(map(fractions.Fraction, tiny.min(1).tolist()))
subnormal, pair = mrflp.graph([[-1e-310, 0], [0, 1]]), mrflp.graph(np.zeros((2, 2)), [(0, 1)], weights=1e-310)
libm, state = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
libm.fegetenv(state)
state[7] |= {mode}
libm.fesetenv(state)
assert mrflp.graph([[1], [1e-17], [1e-34], [-1e-17], [-1e-34], [-1]]).energy([0] * 6) == 0
solution = mrflp.solve(mrflp.grid(tiny, weights=0.0))
assert solution.lower_bound <= least and solution.labels.tolist() == [0, 1], solution
assert mrflp.solve(subnormal).lower_bound < -1e-300
try:
    mrflp.solve(pair)
except ValueError as error:
    print(error)
"""
    assert "flush-to-zero" in run(script)


@on_linux
@pytest.mark.parametrize("threads", [1, None])
def test_a_limit_on_the_address_space_is_kept(threads):
    script = f"""
import resource
rng = np.random.default_rng(0)
wide, large = mrflp.grid(rng.normal(size=(15, 15, 3)), weights=0.7), mrflp.grid(rng.random((700, 700, 2)), weights=-1.0)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (300 << 20),) * 2)
options = {{"threads": {threads}}} if {threads} else {{}}
print(mrflp.marginals(wide, time_limit=20, **options).node_marginals.shape)
try:
    print(mrflp.solve(large, exact=True, time_limit=2, **options).notes)
except ValueError as error:
    print(error)
"""
    shape, outcome = run(script).splitlines()
    assert shape == "(15, 15, 3)"
    assert "memory" in outcome


@on_linux
def test_a_limit_on_file_sizes_loses_no_report(tmp_path):
    mrflp.write(tmp_path / "m.mrf", mrflp.grid(np.random.default_rng(0).random((20, 20, 3))))
    line = ["sh", "-c", f'ulimit -f 1; exec "{sys.executable}" -m mrflp solve m.mrf --checkpoint c']
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, "converged" in done.stdout) == (1, True)
    assert "error: c: File too large" in done.stderr
