"""Everything that a run was asked to do, frozen and passed down."""

from dataclasses import dataclass
from pathlib import Path

from smsi_bidsapp.io.inputs.discovery import Selection
from smsi_bidsapp.pipeline.recipe import Recipe
from smsi_bidsapp.stages.request import Request


@dataclass(frozen=True)
class Settings:
    bids_dir: Path
    input_type: str | None
    output_dir: Path
    work_dir: Path
    selection: Selection
    derivatives: dict[str, Path]
    validate: bool
    recipe: Recipe
    request: Request
    b0_threshold: float
    preprocessed: bool
    join: str
    seed: int | None
    processors: int
    threads: int
    memory_gb: float
    plugin: str | None
    remove_work: bool
    write_graph: bool
    stop_on_first_crash: bool
    exclude_volumes: Path | None = None
    split_echo_times: bool = False

    @property
    def cache_dir(self) -> Path:
        """Holds what all scans with one protocol share, such as trained networks."""
        return self.work_dir / "protocols"
