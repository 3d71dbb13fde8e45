"""Print Markdown tables of quality, speed and memory. Run it with nothing else on the machine."""

import argparse
import os
import platform
import traceback
from importlib import import_module
from pathlib import Path

import torch

from benchmarks.harness import Bench
from torchsep import hardware

# Each is imported when it runs, so that a peer is needed only by the tables that it is in.
SPEED = {
    "pylops": "informed.against_pylops",
    "iteration": "informed.iteration_cost",
    "batch": "informed.large_batch",
    "learned": "informed.learned",
    "trust": "moved.speed",
    "checkpoint": "informed.checkpointing",
    "blind": "blind.against_peers",
    "model": "model.against_a_release",
    "interfaces": "interfaces.every_way_in",
    "datasets": "datasets.through_the_commands",
    "clips": "files.many_clips",
    "sizes": "files.batch_sizes",
    "stages": "stages.costs",
    "training": "stages.training_step",
    "live": "live.speed",
    "live-memory": "live.memory",
    "meeting": "meetings.long_meeting",
    "pursuit": "greedy.pursuit",
    "dictionaries": "greedy.dictionaries",
    "long": "files.long_recordings",
    "throughput": "files.throughput",
}
GPU = {
    "gpu-parity": "gpu.parity",
    "gpu-throughput": "gpu.throughput",
    "gpu-memory": "gpu.memory",
    "gpu-stages": "gpu.stages",
    "gpu-conversation": "gpu.conversation",
    "gpu-streams": "gpu.streams",
    "gpu-training": "gpu.training",
    "gpu-compile": "gpu.compiled",
    "gpu-graphs": "gpu.graphs",
}
QUALITY = {
    "quality-informed": "quality.informed",
    "quality-robustness": "quality.robustness",
    "quality-moved": "moved.sets",
    "quality-distance": "moved.by_distance",
    "quality-blind": "quality.blind",
    "quality-windows": "blind.windows",
    "quality-field": "field.quality",
    "quality-harm": "model.harm",
    "quality-perceptual": "model.perceptual",
    "quality-peers": "model.against_peers",
    "quality-meetings": "meetings.quality",
    "quality-random": "model.quality",
    "quality-words": "meetings.word_errors",
    "quality-voices": "people.by_voice",
    "quality-directions": "people.by_direction",
    "quality-live": "live.quality",
    "quality-greedy": "quality.greedy",
    "quality-files": "quality.files",
}
TABLES = SPEED | GPU | QUALITY

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", help=f"from {', '.join(TABLES)}; gpu is all gpu-*; default: all speed"
)
parser.add_argument("--device", default="auto", help="cpu, cuda or cuda:N; peers stay on the CPU")
parser.add_argument("--scenes", type=Path, help="a folder of rendered scene sets; see harness.py")
parser.add_argument("--size", type=int, nargs="+", help="clips, scenes of a set, or minutes")
parser.add_argument("--method", help="run only this one, in the tables that have several")
args = parser.parse_args()
names = [name for given in args.names or SPEED for name in (GPU if given == "gpu" else [given])]
if unknown := set(names) - TABLES.keys():
    parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

data = os.environ.get("TORCHSEP_DATA")
bench = Bench(hardware.pick_device(args.device), args.scenes, data, args.method)
where = (
    torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else platform.machine()
)
print(f"torch {torch.__version__} on {where}, {torch.get_num_threads()} threads")
sizes, failed = {}, []
if args.size:
    sizes = dict.fromkeys(("clips", "model", "quality-meetings"), args.size[0])
    sizes |= dict.fromkeys(("meeting", "gpu-throughput", "datasets"), tuple(args.size))
for name in names:
    print(f"\n## {name}\n", flush=True)
    module, function = TABLES[name].split(".")
    try:
        run = getattr(import_module(f"benchmarks.{module}"), function)
        with torch.no_grad():
            run(bench, *[sizes[name]] if name in sizes else [])
    except Exception:  # time on a GPU is dear, so the other tables still run
        traceback.print_exc()
        failed.append(name)
if failed:
    raise SystemExit(f"Failed: {', '.join(failed)}")
