"""The pictures of a result, as PNG files."""

import warnings

from torchsep import errors, plots
from torchsep.files import results
from torchsep.jobs.settings import Job
from torchsep.jobs.writing import Written
from torchsep.listening.page import titles_of


def write_pictures(job: Job, written: Written) -> None:
    """The spectrograms of the first chunk, and any directions and turns."""
    record, block, out = written.record, written.first, job.out
    names = results.SPECTROGRAMS, results.DIRECTIONS, results.TIMELINE
    with results.adding(out, names), warnings.catch_warnings(), errors.collecting():
        warnings.filterwarnings("ignore", "Glyph")  # such a name is still right on the page
        with job.recording() as recording:
            start = recording.read(block.sources.shape[-1])[0]
        sources = zip(titles_of(record), block.sources, strict=False)
        panels = [[("mixture, first microphone", start.numpy())]]
        panels += [[(title[:60], x.cpu().numpy())] for title, x in sources]
        plots.plot_spectrograms(out / results.SPECTROGRAMS, panels, record["sample_rate"])
        if directions := plots.atom_directions(block):
            plots.save_figure(plots.directions_figure(directions), out / results.DIRECTIONS)
        if written.turns is not None:
            seconds = record["length"] / record["sample_rate"]
            plots.save_figure(plots.timeline_figure(written.turns, seconds), out / results.TIMELINE)
