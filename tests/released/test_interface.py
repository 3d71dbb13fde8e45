"""A program written against any release still runs. Each has its interface.json in stored/."""

import json
from pathlib import Path

import pytest
import torch
from torch import nn

import torchsep
from tests.released.survey import survey
from tests.support import RATE, gap, snr, toy_scene
from torchsep.algebra import magnitude
from torchsep.methods.blind.base import Blind, Statistical
from torchsep.methods.blind.sparse import BlindSparse
from torchsep.methods.greedy.base import Stereo
from torchsep.methods.informed.base import Informed, Sparse
from torchsep.methods.informed.hybrid import Hybrid
from torchsep.methods.informed.narrowband import Subband
from torchsep.methods.informed.parts import room
from torchsep.methods.informed.wideband import SingleFrame
from torchsep.methods.options import Iterations, WindowMs, with_options
from torchsep.registry import METHODS
from torchsep.shrinkage import L1, Proximal, Shrinkage

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("stored/*/interface.json"))
}
TODAY = survey()
# These defaults became None, so that a value that is given can be told from none.
LEFT_TO_THE_METHOD = ("n_iter", "solver", "ref_mic")
# The changelog has the upgrade step of each.
REMOVED = ("restart", "prediction")


def released(part):
    pairs = [(commit, name) for commit, release in RELEASES.items() for name in release[part]]
    return pytest.mark.parametrize(("commit", "name"), pairs)


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if kind.startswith("POSITIONAL")]


@released("names")
def test_every_name_takes_the_arguments_that_it_took(commit, name):
    for member, before in RELEASES[commit]["names"][name].items():
        if name.endswith(".Config") and member not in TODAY["names"][name]:
            continue  # a threshold that the changelog lists as gone
        if member in REMOVED or (name.endswith(".FastMNMF") and member == "images"):
            continue
        now = TODAY["names"][name][member]
        before = {key: x for key, x in before.items() if key not in REMOVED}
        if name.endswith(".Config") and not member:  # its defaults are tuned
            continue
        if name == "torchsep.MNMF" and not member:  # the changelog has its new default
            before["n_bases"] = now["n_bases"]
        if "config" in before:  # its default is `Config()`
            before, now = (d | {"config": [d["config"][0], ""]} for d in (before, now))
        for key in LEFT_TO_THE_METHOD:
            if now.get(key, ["", ""])[1] == "None" != before.get(key, ["", "None"])[1]:
                unstated = getattr(torchsep, name.rpartition(".")[2])(sample_rate=RATE)
                now = now | {key: [now[key][0], repr(getattr(unstated, key))]}
        assert {key: now.get(key) for key in before} == before, member
        assert positional(now)[: len(positional(before))] == positional(before), member
        added = {key: value for key, value in now.items() if key not in before}
        assert not [k for k, (kind, x) in added.items() if x == "required" and "VAR" not in kind]


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_methods_and_fields_keep_their_names_and_places(release):
    assert release["methods"].items() <= TODAY["methods"].items()
    assert TODAY["fields"][: len(release["fields"])] == release["fields"]


@released("commands")
def test_every_flag_is_accepted_and_no_new_one_is_required(commit, name):
    before, now = RELEASES[commit]["commands"][name], TODAY["commands"][name]
    for flag, (count, default, _) in before.items():
        assert now[flag][0] in (count, {"+": "*", "None": "?"}.get(count)), flag
        assert now[flag][1] == default, flag
    required = {flag for flag, (*_, needed) in now.items() if needed}
    assert required - {"-o"} <= {flag for flag, (*_, needed) in before.items() if needed}


@pytest.mark.parametrize(
    ("base", "twin", "options"),
    [
        (SingleFrame, torchsep.WidebandLasso, {"window_ms": 46}),
        (Subband, torchsep.NarrowbandLasso, {}),
        (Hybrid, torchsep.HybridLasso, {}),
        (BlindSparse, torchsep.CPALM, {}),
    ],
)
def test_a_subclass_that_names_only_a_shrinkage(base, twin, options):
    calls = []

    class Counted(L1):
        def energy(self, z):
            calls.append(z)
            return super().energy(z)

    @with_options
    class Mine(base):
        name = "mine"
        speech_ms = (58.0, 3.0)
        n_iter: Iterations = 3

        def own_shrinkage(self, *n_bins):
            return (Counted(), 1) if n_bins else Counted()

    scene = toy_scene(2, 2)
    given = scene.mixture, None if base is BlindSparse else scene.filters
    expected = twin(sample_rate=RATE, n_iter=3, **options)(*given)
    assert gap(Mine(sample_rate=RATE)(*given).sources, expected.sources) < 1e-6
    assert calls


@pytest.mark.parametrize("base", [torchsep.Separator, Informed, Blind, Stereo, Statistical])
def test_a_subclass_with_its_own_separate_or_fit(base):
    @with_options
    class Halves(base):
        name, needs = "halves", "anything"

        if base is torchsep.Separator:

            def count_sources(self, mixture, filters):
                return 2

        if base is Statistical:

            def fit(self, data, n_sources, callback):
                return torch.stack([data.x / n_sources] * n_sources, 1)

        else:

            def separate(self, batch):
                images = torch.stack([batch.mixture / 2] * 2, 1)
                if base in (Blind, Stereo):
                    return self.result(images)
                return torchsep.Separation(images[:, :, 0], images)

    scene = toy_scene(2, 2)
    out = Halves(sample_rate=RATE)(scene.mixture, scene.filters if base is Informed else None)
    assert gap(out.sources, scene.mixture[:1].expand(2, -1) / 2) < 1e-4


class ByGain(Shrinkage):
    def gain(self, z, threshold):
        return (1 - threshold / magnitude(z)).clamp_min(0)


def test_a_method_built_from_the_documented_parts_and_put_in_the_registry(monkeypatch):
    @with_options
    class Mine(Sparse):
        name = "mine"
        working_length = room.circle_length

        window_ms: WindowMs = 58.0
        cut: room.Cut = True
        ridge: room.Ridge = 3e-4
        snr_db: room.SnrDb = None
        precondition: room.Precondition = True

        def own_shrinkage(self):
            return ByGain()

        def separate(self, batch):
            model = room.Room(batch, self)
            frame = self.frame(model.target, self.window_ms, self.overlap, self.window)
            return self.solve(room.in_time(model, frame, self), self.shrinkage)

    monkeypatch.setitem(METHODS, "mine", Mine)
    scene = toy_scene()
    found, expected = (
        torchsep.separate(scene.mixture, scene.filters, sample_rate=RATE, method=x, n_iter=5)
        for x in ("mine", "wideband-lasso")
    )
    assert snr(expected.sources, found.sources) > 70


class WithPenalty(ByGain, Proximal):
    def penalty(self, z):
        return z.abs()


class OwnForward(ByGain):
    def forward(self, z, threshold):
        return z * self.gain(z, threshold)


class AnyModule(nn.Module):
    forward, gain = OwnForward.forward, ByGain.gain

    def penalty(self, z):
        return z.abs()


@pytest.mark.parametrize("method", ["wideband-lasso", "hybrid-lasso"])
@pytest.mark.parametrize("mine", [ByGain, WithPenalty, OwnForward, AnyModule])
def test_a_users_shrinkage(method, mine):
    scene, options = toy_scene(), {"sample_rate": RATE, "n_iter": 5, "history": True}
    found, expected = (
        torchsep.separate(scene.mixture, scene.filters, method=method, shrinkage=x, **options)
        for x in (mine(), None)
    )
    assert snr(expected.sources, found.sources) > 70
    assert (gap(found.objective, expected.objective) < 1e-4) == (mine in (WithPenalty, AnyModule))
