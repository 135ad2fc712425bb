"""What each command does. Those that need torch import it only when they run."""

import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nbwpg_torch.cli import arguments, display
from nbwpg_torch.errors import InputError
from nbwpg_torch.exact import solver
from nbwpg_torch.exact.blackwell import blackwell_discount
from nbwpg_torch.files.models import write_mdp
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.rollouts.task import open_task
from nbwpg_torch.training.config import Config


def train(args: arguments.Train, given: dict[str, Any]) -> None:
    from nbwpg_torch.experiments.run import new_run, resumed_run
    from nbwpg_torch.store.folder import Folder

    if args.run.resume:
        run = resumed_run(
            Folder(args.run.resume, "run", args.run.trust_code), given, args.run.run_dir
        )
    else:
        run = new_run(Config(**arguments.settings(args)), args.run.run_dir, always_store=True)
    trainer, folder = run.trainer, shlex.quote(str(run.path))
    with _resumable("train", run.path), display.progress() as show:

        def watch(iteration: Any) -> None:
            at = iteration.evaluation
            note = (
                f"{trainer.env_steps:,} steps, gain {float(at.gain):.4g}, bias {float(at.bias):.4g}"
            )
            show(trainer.task.name, trainer.iteration, trainer.plan.iterations, note)

        result = run.finish(watch)
    display.summary(result.summary)
    viewer = display.program("tensorboard")
    display.say(f"Saved in {run.path}. For the curves, run:\n  {viewer} --logdir {folder}")


def solve(args: arguments.Solve) -> None:
    task = open_task(args)
    model = task.require_model("Solving")
    solution = solver.solve(model)
    report = {
        "gain": solution.gain,
        "bias": solution.bias,
        "blackwell_discount": blackwell_discount(model, solution),
        "policy": {state: solution.policy[state] for state in task.names()[0]},
    }
    if args.json:
        print(json.dumps(report))
    else:
        display.solution(report)


def evaluate(args: arguments.Evaluate) -> None:
    from nbwpg_torch.experiments.playback import play
    from nbwpg_torch.store.folder import Folder

    folder = Folder(args.run, "run", args.trust_code)
    if args.video:
        from nbwpg_torch.experiments.video import film

        film(folder, args.video, args.seed, args.max_steps)
    report = play(folder, args.episodes, args.seed, args.max_steps)
    if args.json:
        print(json.dumps(report))
    else:
        display.playback(report)


def sweep(command: arguments.Sweep, given: dict[str, Any]) -> None:
    from nbwpg_torch.experiments.sweep import Sweep
    from nbwpg_torch.experiments.sweep_plot import plot_sweep
    from nbwpg_torch.store.folder import Folder

    args = command.sweep
    if args.workers < 1 or (args.workers > 1 and args.scheduler):
        raise InputError("Give either --workers, at least 1, or --scheduler.")
    if args.resume:
        job = Sweep.resume(
            Folder(args.resume, "sweep", args.trust_code), given, args.seeds, args.grid, args.out
        )
    elif args.out:
        job = Sweep.create(args.out, Config(**arguments.settings(command)), args.seeds, args.grid)
    else:
        raise InputError("Name a folder for the results with --out DIR.")
    path, name = job.folder.path, job.task.name
    with _resumable("sweep", path), display.progress() as show:
        results = job.finish(
            args.workers,
            args.scheduler,
            lambda done, total: show(name, done, total, f"{done:,} runs"),
        )
        plot_sweep(path / "sweep.png", name, results, job.grid)
    display.sweep([row for result in results for row in result["rows"]], results[0]["optimum"])
    display.say(f"Wrote {path / 'results.csv'} and {path / 'sweep.png'}.")


def reproduce(args: arguments.Reproduce) -> None:
    from nbwpg_torch.experiments import paper

    names = args.experiments or paper.EXPERIMENTS
    with display.progress() as show:
        paper.reproduce(names, args.out, args.resolution, args.seeds, show)
    display.say(f"Wrote a table and a figure in {args.out} for: {', '.join(names)}.")


def export(args: arguments.Export) -> None:
    write_mdp(open_task(args).require_model("Exporting"), args.out)
    display.say(f"Wrote {args.out}.")


def envs(args: arguments.Envs) -> None:
    rows = []
    for problem in PROBLEMS.values():
        mdp = problem.build()
        best = solver.solve(mdp)
        rows.append((problem.name, len(mdp.states), best.gain, best.bias, problem.description))
    display.table(("name", "states", "gain", "bias", "what it tests"), rows)


@contextmanager
def _resumable(command: str, path: Path | None) -> Iterator[None]:
    """Whatever stops the work, say how to go on."""
    try:
        yield
    except BaseException as error:
        line = f"{display.program('nbwpg')} {command} --resume {shlex.quote(str(path))}"
        error.add_note(f"To go on from the last save, run:\n  {line}")
        raise
