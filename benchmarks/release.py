"""The baseline: ``learn`` of an earlier commit, on the same counts, in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMIT = "dd66bed"


def learn_released(data, edges):
    """That commit's fit, and the seconds that its ``learn`` took. Needs the git history."""
    from qiskit_lindblad import LindbladFit

    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", COMMIT, "qiskit_lindblad"]
        source = subprocess.check_output(archive, cwd=Path(__file__).resolve().parents[1])
        subprocess.run(["tar", "-x"], input=source, cwd=folder, check=True)
        Path(folder, "job").write_bytes(pickle.dumps((data.to_counts(), edges)))
        environment = os.environ | {"PYTHONPATH": folder}
        seconds = subprocess.check_output([sys.executable, __file__], cwd=folder, env=environment)
        return LindbladFit.load(Path(folder, "fit.npz")), float(seconds)


if __name__ == "__main__":
    import qiskit_lindblad

    if not Path(qiskit_lindblad.__file__).resolve().is_relative_to(Path.cwd()):
        sys.exit("This would time the installed package. Run device.py or markovian.py instead.")
    counts, edges = pickle.loads(Path("job").read_bytes())
    data, learn = qiskit_lindblad.ShadowData.from_counts(*counts), qiskit_lindblad.learn
    del counts
    start = time.perf_counter()
    fit = learn(data, edges=edges, progress=False)
    print(time.perf_counter() - start)
    fit.save("fit.npz")
