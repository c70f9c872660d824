from . import plots as plots
from ._config.plugins import register_metric as register_metric
from ._core.errors import ImageWarning as ImageWarning
from ._core.errors import InputError as InputError
from ._io.load import load as load
from ._io.load import read_image as read_image
from ._io.samples import sample as sample
from ._results.compare import compare as compare
from ._results.summary_frame import summary as summary
from ._results.table import table as table
from ._results.tree import dataset as dataset
from ._results.tree import open as open
from ._run.driver import RunResult as RunResult
from ._run.driver import run as run
from ._run.selection import select as select

__version__: str
