"""What each command does. Those that need torch import it only when they run."""

import json
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from nbwpg_torch.cli import arguments, display, terminal, words
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact import solver
from nbwpg_torch.mdp.exact.blackwell import blackwell_discount
from nbwpg_torch.mdp.exact.discounting import check_discount, discounted_solution
from nbwpg_torch.mdp.files.models import write_mdp
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.policies.keywords import as_text
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.operations import OPERATIONS
from nbwpg_torch.report.wording import Wording
from nbwpg_torch.runs.config import Config


def train(args: arguments.Train | arguments.Tune, given: dict[str, Any]) -> None:
    from nbwpg_torch.runs.starting import new_run, resumed_run
    from nbwpg_torch.runs.store.folder import Folder

    with terminal.progress() as show:
        watch, options = _progress_of_a_run(show), args.run
        if options.resume:
            folder = Folder(options.resume, "run", options.trust_code)
            training = resumed_run(folder, given, options.run_dir, watch=watch)
        else:
            config, trust = Config(**words.settings(args)), options.trust_code
            training = new_run(
                config, options.run_dir, trust_code=trust, always_store=True, watch=watch
            )
        scheduler = args.speed.scheduler
        with _resumable(
            type(args).__name__.lower()
            + f" --scheduler {terminal.quoted(scheduler or '')}" * bool(scheduler),
            training.path,
        ):
            result = training.finish()
        show(f"{result.summary['env']}: done", 1, 1, f"{result.summary['env_steps']:,} steps")
    display.summary(result.summary)
    path, viewer = terminal.quoted(str(training.path)), terminal.program("tensorboard")
    terminal.say(f"Saved in {training.path}. For the curves, run:\n  {viewer} --logdir {path}")
    terminal.say(
        f"For a page that shows the policy, run:\n  {terminal.program('nbwpg')} report {path}"
    )
    config, baseline = training.run.config, result.summary["baseline"]
    if baseline and baseline["steps_to_decide"]:
        rules = config.baseline or config.start_from or "", str(training.path)
        display.how_to_decide(baseline["steps_to_decide"], [*rules, *words.as_words(config)])
    display.outcome(result.summary)


def tune(args: arguments.Tune, given: dict[str, Any]) -> None:
    if not (args.rule or args.run.resume):
        raise InputError("Name the rule first, as in nbwpg tune shop.py:today --range level=10:30.")
    train(args, given)


def _progress_of_a_run(show: Callable[..., None]) -> Callable[[Any, Any], None]:
    """A watcher that shows the whole run on one bar, and names its stage."""

    def watch(run: Any, iteration: Any) -> None:
        note = f"{run.ledger.taken:,} steps"
        if run.ledger.stage == "tune" and iteration:
            note += f", {textwrap.shorten(as_text(run.search.values), 50, placeholder=' ...')}"
        elif iteration:
            at, levels = iteration.evaluation, iteration.levels
            found = {"gain": float(at.gain), "bias": float(at.bias)}
            if run.problem.limits:  # the critic's own figures include the charges
                found["bias" if levels.are_totals else "gain"] = levels.values[0]
            note += f", {Wording(run.problem.is_cost).both(found, 4)}"
        label = f"{run.problem.name}: {run.ledger.stage.replace('_', ' ')}"
        show(label, min(int(1000 * run.progress), 994), 1000, note)  # 100% waits for the summary

    return watch


def solve(args: arguments.Solve) -> None:
    if args.discount is not None:
        check_discount(args.discount)
    with terminal.stages():
        problem = open_problem(args)
        model = _checked_model(problem, "Solving")
        shown = model.states[: -1 if problem.make else None]  # without the terminal state

        def described(solution: solver.Solution) -> dict[str, Any]:
            policy = {state: solution.policy[state] for state in shown}
            return {"gain": solution.gain, "bias": solution.bias, "policy": policy}

        optimal = solver.optimal_series(model, args.criterion)
        report = described(solver.solution_of(optimal))
        report |= {"blackwell_discount": blackwell_discount(optimal), "is_cost": model.is_cost}
        if args.discount is not None:
            report["discounted"] = described(discounted_solution(optimal, args.discount))
    if args.json:
        print(json.dumps(report))
    else:
        display.solution(report, args.discount, model.duration is not None)


def evaluate(args: arguments.Evaluate) -> None:
    from nbwpg_torch.runs.analysis.playback import play
    from nbwpg_torch.runs.store.folder import Folder

    folder = Folder(args.run, "run", args.trust_code)
    if args.video and (args.env or args.env_kwargs):
        raise InputError(
            "--video films the run's own environment. Leave out --env and --env-kwargs."
        )
    if args.video:
        from nbwpg_torch.runs.analysis.video import film

        film(folder, args.video, args.seed, args.max_steps)
    other = folder.other_problem(args.env, args.env_kwargs) if args.env or args.env_kwargs else None
    report = play(folder, args.episodes, args.seed, args.max_steps, other, args.scenarios)
    if args.json:
        print(json.dumps(report))
    else:
        display.playback(report)
    display.warn([report])


def compare(args: arguments.Compare) -> None:
    from nbwpg_torch.runs.analysis import comparison

    settings = {name: value for name, value in vars(args).items() if name not in ("rules", "json")}
    # A rule that is given twice is played twice, so each needs a name of its own.
    names = [rule + " (again)" * args.rules[:k].count(rule) for k, rule in enumerate(args.rules)]
    report = comparison.compared(
        rules=dict(zip(names, args.rules, strict=True)), **settings
    ).as_json()
    if args.json:
        print(json.dumps(report))
    else:
        display.comparison(report)
        if steps := max(found["steps_to_decide"] or 0 for found in report.values()):
            display.how_to_decide(steps, [*args.rules, *words.as_words(args)])
    display.warn(report.values())


def explain(args: arguments.Explain) -> None:
    from nbwpg_torch.runs.analysis import explanation
    from nbwpg_torch.runs.store.folder import Folder

    folder = Folder(args.run, "run", args.trust_code)
    found = explanation.explain(folder, args.leaves, args.steps, args.seed, args.out)
    display.warn([found["policy"], found])
    if args.json:
        print(json.dumps(found))
        return
    terminal.say(
        f"{found['text']}\n\nThis short rule only imitates the policy. It is in {found['file']}."
    )
    both = {"the policy": found["policy"], "the short rule": found}
    display.comparison(both, subject=str.capitalize)
    if explanation.is_far_worse(found):
        terminal.say("That is too far off for the report to show. Try more --leaves.")


def act(args: arguments.Act) -> None:
    from nbwpg_torch.runs.analysis.acting import act_on
    from nbwpg_torch.runs.store.loading import load_policy

    policy = load_policy(args.run, trust_code=args.trust_code)
    terminal.notes(act_on(policy, args.table, args.out))
    terminal.say(f"Wrote {args.out}.")


def plan(args: arguments.Plan) -> None:
    from nbwpg_torch.planning.plan import plan
    from nbwpg_torch.planning.report import outcome, side_by_side

    with terminal.stages():
        summary = plan(**vars(args))
    header, *lines = side_by_side(summary)
    terminal.table(header, lines)
    terminal.notes(summary["warnings"])
    terminal.say("\n".join(outcome(summary)))
    terminal.say(f"Wrote {args.run_dir / 'orders.csv'} and {args.run_dir / 'report.html'}.")


def orders(args: arguments.Orders) -> None:
    from nbwpg_torch.planning.plan import orders

    table = orders(**vars(args))
    terminal.say(
        f"Wrote {args.out}: {(table['order'] > 0).sum():,} of {len(table):,} items to order."
    )


def sweep(command: arguments.Sweep, given: dict[str, Any]) -> None:
    from nbwpg_torch.runs.store.folder import Folder
    from nbwpg_torch.runs.sweeps.sweep import Sweep
    from nbwpg_torch.runs.sweeps.sweep_plot import plot_sweep

    args = command.sweep
    if args.workers < 1 or (args.workers > 1 and args.scheduler):
        raise InputError("Give either --workers, at least 1, or --scheduler.")
    if args.resume:
        job = Sweep.resume(
            Folder(args.resume, "sweep", args.trust_code), given, args.seeds, args.grid, args.out
        )
    elif args.out:
        job = Sweep.create(
            args.out, Config(**words.settings(command)), args.seeds, args.grid, args.trust_code
        )
    else:
        raise InputError("Name a folder for the results with --out DIR.")
    path, name = job.folder.path, job.problem.name
    with _resumable("sweep", path), terminal.progress() as show:
        results = job.finish(
            args.workers,
            args.scheduler,
            lambda done, total: show(name, done, total, f"{done:,} runs"),
        )
        plot_sweep(path / "sweep.png", name, results, job.grid)
    rows = [row for result in results for row in result["rows"]]
    display.sweep(rows, results[0]["optimum"], job.problem.is_cost)
    terminal.say(f"Wrote {path / 'results.csv'} and {path / 'sweep.png'}.")


def reproduce(args: arguments.Reproduce) -> None:
    from nbwpg_torch.paper import experiments as paper

    names = args.experiments or paper.EXPERIMENTS
    with terminal.progress() as show:
        paper.reproduce(names, args.out, args.resolution, args.seeds, show)
    terminal.say(f"Wrote a table and a figure in {args.out} for: {', '.join(names)}.")


def export(args: arguments.Export) -> None:
    if args.run and args.env:
        raise InputError("Give either RUN, for its policy, or --env, for a model.")
    if args.run:
        from nbwpg_torch.policies.exports.columns import columns_of
        from nbwpg_torch.policies.transfer import for_rows_of
        from nbwpg_torch.runs.store.folder import Folder
        from nbwpg_torch.runs.store.loading import network_in

        policy = network_in(
            folder := Folder(args.run, "run", args.trust_code), "cannot be exported"
        )
        if args.env_kwargs:
            policy = for_rows_of(policy, folder.other_problem(None, args.env_kwargs))
        policy.export(args.out)
        if args.out.suffix.lower() != ".csv":
            display.columns(columns_of(policy))
    else:
        with terminal.stages():
            write_mdp(_checked_model(open_problem(args), "Exporting"), args.out)
    terminal.say(f"Wrote {args.out}.")


def report(args: arguments.Report) -> None:
    from nbwpg_torch.report.page import Style, write_report
    from nbwpg_torch.runs.analysis.findings import findings_of
    from nbwpg_torch.runs.store.folder import Folder

    if args.per_year is not None and not 0 < args.per_year < float("inf"):
        raise InputError("--per-year must be a number above 0.")
    with terminal.stages():
        style = Style(args.title, args.currency, args.period, args.per_year)
        path = args.run / "report.html"
        if (args.run / "plan.json").exists():
            from nbwpg_torch.planning import report as of_plans

            of_plans.write_report(args.run, style)
        else:
            write_report(findings_of(Folder(args.run, "run", args.trust_code)), path, style)
    terminal.say(f"Wrote {path}. Open it in a browser.")


def envs(args: arguments.Envs) -> None:
    rows = []
    for problem in PROBLEMS.values():
        mdp = problem.build()
        best = solver.solve(mdp)
        rows.append((problem.name, len(mdp.states), best.gain, best.bias, problem.description))
    terminal.table(("name", "states", "gain", "bias", "what it tests"), rows)
    simulators = [
        (name, what, " ".join(f"{field.name}={field.default}" for field in fields(kind)))
        for name, (kind, what) in OPERATIONS.items()
    ]
    terminal.table(("simulator", "what it is", "--env-kwargs"), simulators)


def _checked_model(problem: Problem, purpose: str) -> MDP:
    if not problem.make:
        return problem.require_model(purpose)
    from nbwpg_torch.evaluation.audit import audited  # it is slow to import

    return audited(problem, purpose)


@contextmanager
def _resumable(command: str, path: Path | None) -> Iterator[None]:
    """Whatever stops the work, say how to go on."""
    try:
        yield
    except BaseException as error:
        line = f"{terminal.program('nbwpg')} {command} --resume {terminal.quoted(str(path))}"
        error.add_note(f"To go on from the last save, run:\n  {line}")
        raise
