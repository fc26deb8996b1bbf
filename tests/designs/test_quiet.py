import subprocess
import sys

PROGRAM = """
import sys, threading, time, warnings
import numpy as np, pandas as pd
import effectflow

rng = np.random.default_rng(0)
score = rng.integers(-30, 30, 2000)  # rdrobust prints a note about these ties
frame = pd.DataFrame(dict(y=(score >= 0) + rng.normal(size=2000), score=score))
study = dict(design="rd_local", outcome="y", score="score", cutoff=0, inference="robust")
looks, results, own = 0, [], (sys.stdout, warnings.filters)
work = lambda: results.append(effectflow.estimate(frame, **study).checks())
thread = threading.Thread(target=work)
thread.start()
while thread.is_alive():
    print(looks := looks + 1)
    time.sleep(0.005)
assert results and sys.stdout is own[0] and warnings.filters is own[1]
assert ("ignore", None, FutureWarning, None, 0) not in warnings.filters
"""


def test_the_optional_libraries_print_nothing_and_leave_the_process_alone():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    lines = done.stdout.splitlines()
    assert lines == [str(look + 1) for look in range(len(lines))]
