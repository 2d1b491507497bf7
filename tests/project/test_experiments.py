import numpy as np
import pytest

from experiments import FOLDER_OF, experiment
from experiments.gallery import examples as gallery
from experiments.output import Output
from experiments.papers import finite_differences, monte_carlo
from experiments.truth.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::rbffd.errors.AccuracyWarning")


@pytest.mark.parametrize("name", [name for name in FOLDER_OF if name not in ("examples", "api")])
def test_quick_mode_writes_a_table_beside_every_picture(name, tmp_path):
    experiment(name)(Output(tmp_path, quick=True))
    tables = {path.stem for path in tmp_path.glob("*.csv") if len(path.read_text(encoding="utf-8").splitlines()) > 1}
    assert tables and tables >= {path.stem for path in tmp_path.glob("*.png")}


def test_the_gallery_draws_its_own_pictures(tmp_path):
    gallery.main(Output(tmp_path, quick=True))
    assert [path.name for path in tmp_path.iterdir()] == ["gallery-divergence-form.png"]


def test_the_baselines_converge(fitted_order):
    job, true, _ = CASES["guarin-heston-european"]
    errors = [np.abs(finite_differences.price(job, (30, 1), (n, n // 2), n // 2) - true).max() for n in (30, 60, 120)]
    assert fitted_order([30, 60, 120], errors) == pytest.approx(2, abs=0.3)
    job, true, _ = CASES["guarin-bs-american"]
    np.testing.assert_allclose(monte_carlo.price(job, 10_000, 25), true, atol=1e-2)
