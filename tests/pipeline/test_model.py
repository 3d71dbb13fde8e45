"""`RoomSeparator` as a layer, and its parts against independent computations."""

from itertools import combinations, permutations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

import torchsep
from tests.pipeline.routes import few_rounds, room
from tests.support import RATE, gap, mix, plane_waves, toy_scene, voices
from torchsep import InputError
from torchsep.dsp.stft import principal_axes
from torchsep.models import fca
from torchsep.models.grouping import (
    N_CLASS_FEATURES,
    N_PAIR_FEATURES,
    GroupingNetwork,
    Scores,
    grouped,
    select,
)
from torchsep.models.judge import Opinion
from torchsep.pipeline import RoomSeparator, State
from torchsep.pipeline.judging import Judge
from torchsep.pipeline.model import Networks
from torchsep.pipeline.stages import LearnedPALM

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")


def clips():
    return room(2, 2, 1)[None, :, :4000], room(2, 3, 1)[None, :, 4000:]


@torch.no_grad()
@few_rounds()
def test_the_exported_program_equals_the_eager_one_on_other_audio():
    model, (one, other) = RoomSeparator(2, RATE), clips()
    assert gap(torch.export.export(model, (one,)).module()(other), model(other)) < 1e-4


@torch.no_grad()
@few_rounds()
def test_it_compiles_to_one_graph():
    model, (mixture, _) = RoomSeparator(2, RATE), clips()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    assert gap(compiled(mixture), model(mixture)) < 1e-3


@pytest.mark.parametrize("gain", [1, 0], ids=["sound", "silence"])
def test_gradients_reach_the_weights_and_the_input_and_are_finite(gain):
    model, mixture = RoomSeparator(2, RATE), (gain * clips()[0]).requires_grad_()
    model(mixture).square().sum().backward()
    for name, tensor in (("mixture", mixture), *model.named_parameters()):
        assert tensor.grad.isfinite().all(), name
        assert bool(tensor.grad.any()) == bool(gain), name


@torch.no_grad()
def test_it_is_what_auto_runs_and_an_item_does_not_depend_on_its_batch():
    batch = torch.cat(clips()).double()
    found = RoomSeparator(2, RATE)(batch * torch.tensor([1e-4, 1e3]).view(2, 1, 1))
    expected = torchsep.separate(batch[0], sample_rate=RATE, n_sources=2, denoise=True).sources
    assert gap(found[0], 1e-4 * expected) < 1e-3


@torch.no_grad()
def test_what_lies_past_an_items_length_changes_nothing():
    model, mixture, lengths = (
        RoomSeparator(2, RATE),
        room(2, 2, 3)[:, :21000],
        torch.tensor([21000, 17000]),
    )
    batch = torch.stack([mixture, mixture.index_fill(1, torch.arange(17000, 21000), torch.nan)])
    found = model(batch, lengths)
    assert gap(found[1, :, :17000], model(mixture[None, :, :17000])[0]) < 0.02
    assert not found[1, :, 17000:].any()


@torch.no_grad()
def test_silent_rows_change_no_other_source():
    model, mixture = RoomSeparator("auto", RATE), room(3, 2, 1)[None].double()
    state = model.initialise(State.of(mixture / mixture.std(), RATE))
    padded, count = state, int(state.present.sum())
    state = padded.first_sources(count)
    assert 0 < count < padded.images.shape[1]
    for stage in model.refinements:
        state, padded = stage(state), stage(padded)
    assert not padded.images[:, count:].any()
    assert gap(padded.images[:, :count], state.images) < 1e-3


@pytest.mark.parametrize(
    ("mixture", "why"),
    [
        (torch.zeros(2, 800), "pass .batch, mic, time."),
        (torch.zeros(1, 800, 2), "pass .batch, mic, time."),
        (torch.zeros(1, 2, 800, dtype=torch.int16), "pass float32"),
        (torch.zeros(1, 1, 800), "n_sources=1"),
    ],
)
def test_a_wrong_shape_or_type_is_named(mixture, why):
    with pytest.raises(InputError, match=why):
        RoomSeparator(2, RATE)(mixture)


@pytest.mark.parametrize("learnable", [False, True])
def test_saved_weights_give_the_trained_layer(tmp_path, learnable):
    options, path = {"sample_rate": RATE, "n_sources": 2, "denoise": True}, tmp_path / "mine"
    layer, mixture = torchsep.create("auto", learnable=learnable, **options), clips()[0]
    with torch.no_grad():
        before = layer(mixture).sources
        for tensor in (
            layer.speech.biases,
            layer.judge.embedding.weight,
            layer.refinement.cues.weight,
        ):
            tensor *= 0.8
        layer.save_weights(path)
        expected = layer(mixture).sources
        assert gap(before, expected) > 1e-3
        assert gap(torchsep.separate(mixture, weights=path, **options).sources, expected) < 1e-5
        assert gap(RoomSeparator(2, RATE, path)(mixture), expected) < 1e-2
    assert torch.equal(torchsep.Stream(2, 2, RATE, weights=path).speech.biases, layer.speech.biases)


def test_fastfca_raises_its_likelihood_and_gives_the_wiener_estimate():
    scene = toy_scene(3, 2, length=6000, dtype=torch.float64)
    stft = State.of(scene.mixture[None] / scene.mixture.std(), RATE).stft(32, least=3)
    images = scene.images[None] / scene.mixture.std()
    model = fca.start_from_masks(
        stft.data,
        stft.masks(images),
        torch.ones(1, 2, dtype=torch.bool),
        images.new_tensor([[1, 0]]),
    )
    x, costs = stft.data.x[0].permute(1, 2, 0)[..., None].numpy(), []
    for _ in range(4):
        model = fca.step(stft.data, model)
        mixing, gains, psds = (t[0].numpy() for t in (*model[1:3], model.psds()))
        each = np.einsum("aof,fok,fkt,bof->kftab", mixing, gains, psds, mixing.conj())
        total = each.sum(0) + 1e-7 * np.einsum("aof,bof->fab", mixing, mixing.conj())[:, None]
        solved = np.linalg.solve(total, x)
        costs.append((x.conj() * solved).real.sum() + np.linalg.slogdet(total)[1].sum())
    assert costs == sorted(costs, reverse=True)
    first = next(fca.wiener_images(stft.data, model, torch.eye(3, dtype=torch.cdouble)))
    assert gap(first[0].permute(1, 2, 0), torch.tensor(each[0] @ solved)[..., 0]) < 1e-5


@given(st.integers(3, 12), st.integers(1, 6), st.integers(0, 99))
def test_principal_axes_keep_as_much_power_as_the_eigenvectors_do(n_mics, rank, seed):
    generator, rank = torch.Generator().manual_seed(seed), min(rank, n_mics - 1)
    mixing, sources = (
        torch.randn(1, 4, n_mics, n, dtype=torch.cfloat, generator=generator) for n in (n_mics, 50)
    )
    x = mixing * 0.4 ** torch.arange(n_mics) @ sources
    axes, best = principal_axes(x, rank), torch.linalg.svdvals(x)[..., :rank].square().sum()
    assert gap(axes.mH @ axes, torch.eye(rank).expand(1, 4, -1, -1) + 0j) < 1e-3
    assert (axes.mH @ x).abs().square().sum() > 0.97 * best


@given(st.permutations(range(6)))
def test_the_grouping_does_not_depend_on_the_order_of_the_classes(order):
    network, classes = GroupingNetwork(), torch.randn(1, 6, N_CLASS_FEATURES)
    pairs = torch.randn(1, 6, 6, N_PAIR_FEATURES)
    found, plain = network(classes[:, order], pairs[:, order][:, :, order]), network(classes, pairs)
    torch.testing.assert_close(
        found.affinity, plain.affinity[:, order][:, :, order], atol=1e-3, rtol=0
    )


def test_two_classes_that_share_one_talkers_probability_are_one_sure_source():
    talker = torch.tensor([[0.45, 0.5, 0.9, 0.01, 0.99]]).logit()
    affinity = torch.full((1, 5, 5), -20.0)
    affinity[0, 0, 1] = affinity[0, 1, 0] = 20
    scores = Scores(talker, 0 * talker - 20, talker, affinity)
    leaders, presence = select(scores, 3, torch.ones(1, 1), True)
    groups = grouped(scores, leaders, presence, presence > 0, presence < 0)
    assert groups.members[0].round().tolist() == [[0, 0, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 0, 1, 0]]
    assert groups.presence[0].tolist() == pytest.approx([0.9, 0.95, 0.01], abs=1e-4)


@given(st.integers(1, 5), st.integers(0, 99))
def test_the_best_subset_is_the_one_that_a_plain_search_finds(count, seed):
    generator = torch.Generator().manual_seed(seed)
    merit, harmony = (torch.randn(1, *[5] * n, generator=generator) for n in (1, 2))
    subsets, scores = Opinion(merit, merit, merit, harmony, harmony).scores(count)

    def score(x):
        return merit[0, list(x)].sum() + sum(harmony[0, a, b] for a, b in permutations(x, 2))

    best = max(combinations(range(5), count), key=score)
    assert tuple(subsets[scores.argmax()].nonzero().flatten().tolist()) == best


@torch.no_grad()
@pytest.mark.parametrize("count", [2, None])
def test_the_judge_gives_a_split_talker_one_track_and_drops_a_faint_one(data, count):
    scene = plane_waves(voices(data, 2, 4, RATE), np.array([0.3, 2.4]), 3)[0]
    one, other = scene.images / scene.mixture.std()
    images = torch.stack([0.65 * one, 0.8 * other, 0.35 * one, 0.003 * other])[None]
    sure = torch.full((1, 4), 0.9)
    state = State(images.sum(1), images, RATE, speech=0 * sure + 1, presence=sure, count=count)
    judge = Judge(Networks.load().judge, 2)
    found, turned = judge(state), judge(state.reordered(torch.tensor([[3, 1, 0, 2]])))
    assert found.present.tolist() == [[True, True, False, False][: count or 4]]
    cosines = normalize(found.images[0, :2].flatten(1)) @ normalize(scene.images.flatten(1)).T
    assert cosines.amax(0).min() > 0.99
    assert gap(turned.images, found.images) < 1e-3


@torch.no_grad()
def test_the_refinement_improves_a_poor_guess_in_any_order_of_the_sources(data):
    filters = toy_scene(3, 2, taps=400).filters.numpy()
    scene = mix(voices(data, 2, 4, RATE), filters)
    mixture, truth = (x[None] / scene.mixture.std() for x in (scene.mixture, scene.images))
    guess, stage = 0.8 * truth + 0.2 * truth.flip(1), LearnedPALM(Networks.load().refinement, 0, 3)
    found, flipped = (stage(State(mixture, x, RATE)).images for x in (guess, guess.flip(1)))
    assert gap(found, truth) < 0.8 * gap(guess, truth)
    assert gap(flipped.flip(1), found) < 1e-3
