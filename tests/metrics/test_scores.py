import mir_eval
import numpy as np
import pytest
import torch

from torchsep import InputError
from torchsep.metrics import LIMIT_DB, evaluate, evaluate_images

pytestmark = pytest.mark.filterwarnings("ignore:mir_eval:FutureWarning")


def noisy(shape):
    rng = np.random.default_rng(1)
    truth = rng.standard_normal(shape)
    blend = truth + 0.3 * np.roll(truth, 2, -1) + 0.2 * truth[::-1]
    return truth, (blend + 0.1 * rng.standard_normal(shape))[::-1].copy()


def test_sources_agree_with_mir_eval():
    truth, estimate = noisy((2, 6000))
    scores = evaluate(truth, estimate, permute=True)
    expected = mir_eval.separation.bss_eval_sources(truth, estimate)
    np.testing.assert_allclose(
        [scores.sdr, scores.sir, scores.sar, scores.permutation], expected, atol=1e-3
    )


def test_images_agree_with_mir_eval():
    truth, estimate = noisy((2, 2, 6000))
    scores = evaluate_images(truth, estimate, permute=True)
    expected = mir_eval.separation.bss_eval_images(truth.swapaxes(1, 2), estimate.swapaxes(1, 2))
    found = [scores.sdr, scores.isr, scores.sir, scores.sar, scores.permutation]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_si_sdr_in_closed_form_at_any_level():
    t = torch.arange(4000) * (2 * torch.pi / 4000)
    tone, error = (7 * t).sin(), (90 * t).sin()
    assert evaluate(1e-9 * tone, 1e-12 * (tone + 0.1 * error)).si_sdr.item() == pytest.approx(
        20, abs=1e-3
    )


def test_extreme_estimates_have_defined_scores():
    truth = noisy((3, 2, 3000))[0]
    assert evaluate(truth, truth, taps=16).sdr.min() > 80
    assert (evaluate(truth, 0 * truth, taps=16).sdr == -LIMIT_DB).all()
    assert evaluate([1.0, 2.0], [1.0, 1.0]).sdr.isfinite().all()
    assert evaluate_images(truth, 0 * truth, taps=16).sir.isfinite().all()


@pytest.mark.parametrize(
    ("truth", "estimate", "message"),
    [
        (np.eye(2, 9) * [[1], [0]], np.ones((2, 9)), "reference 2 is silent"),
        (np.ones((2, 9)), np.ones((2, 8)), "must be the same"),
        (np.ones((900, 2)), np.ones((900, 2)), "source, time"),
        (np.ones(9), np.full(9, np.nan), "estimate holds NaN"),
    ],
)
def test_what_cannot_be_scored_is_explained(truth, estimate, message):
    with pytest.raises(InputError, match=message):
        evaluate(truth, estimate)
