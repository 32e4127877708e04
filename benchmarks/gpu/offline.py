"""Gather in one folder what `measure.py` needs on a machine that has JAX and its usual companions, but no network."""

import argparse
import importlib.metadata
import shutil
from pathlib import Path

from jaxshade.suites.data import locate

# All are pure Python, so a copy works on any machine.
PACKAGES = "loky", "pooch", "platformdirs"
DATA = "shift_data_*.txt", "*_D10.txt", "*_D30.txt"


def gather(folder):
    for package in PACKAGES:
        for file in importlib.metadata.files(package):
            if file.suffix != ".pyc" and ".." not in file.parts:
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file.locate(), folder / file)
    source = locate("cec2017", None).path
    (folder / "cec2017").mkdir(exist_ok=True)
    for pattern in DATA:
        for file in source.glob(pattern):
            shutil.copyfile(file, folder / "cec2017" / file.name)
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print(f"{folder} has {gather(folder) / 2**20:.1f} MiB.")
