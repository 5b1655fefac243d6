"""The cost of the paper's cases now, over their cost at an earlier commit, in one run.

    python experiments/benchmarks/against_commit.py b6b6e42

Each solve gets a new model, so that no graph of the flow is found beforehand.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
ROUNDS = 3
TIMING = """
import json, time, torch, torchmam
from torchmam import models
torch.set_num_threads(1)
cases = {
    "Schlögl, gamma 4": lambda: models.Schlogl(gamma=4.0),
    "Schlögl, gamma 12": lambda: models.Schlogl(gamma=12.0),
    "Ginzburg-Landau": lambda: models.GinzburgLandau(diffusivity=0.005, kappa=1.0, h=-0.5),
    "Maier-Stein, beta 10": lambda: models.MaierStein(beta=10.0),
}
def seconds(make, way):
    ends = list(torchmam.stable_states(make(), saddles=False).values())[::way]
    began = time.process_time()
    torchmam.minimize_action(make(), *ends)
    return time.process_time() - began
seconds(cases["Schlögl, gamma 4"], 1)  # first calls are slow
ways = {"up": 1, "down": -1}
print(json.dumps({f"{name}, {way}": seconds(cases[name], ways[way]) for name in cases for way in ways}))
"""


def timed(source):
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output([sys.executable, "-c", TIMING], cwd=source, env=environment))


def main(commit):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", commit, "torchmam"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        rounds = [(timed(old), timed(ROOT)) for _ in range(ROUNDS)]
    for name in rounds[0][0]:
        before, now = (min(times[name] for times in side) for side in zip(*rounds, strict=True))
        print(f"{name:28} {before:5.2f} s then, {now:5.2f} s now: {now / before:.2f} times")


if __name__ == "__main__":
    main(sys.argv[1])
