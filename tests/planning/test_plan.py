import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT

from nbwpg_torch import InputError, load_policy, orders, plan
from nbwpg_torch.planning.candidates import Adjuster

pytestmark = [pytest.mark.iterations(2), pytest.mark.usefixtures("no_pictures")]
NAMES = ["007", "=1+1", "<b>c</b>", "d"]
QUICK = "--steps", 5_000


def write(weeks=100, later=1, period="7D", **columns):
    """Today's levels hold far too much. The last fifth of the sales are `later` times as large."""
    units = np.random.default_rng(0).poisson([[2], [30], [8], [0.4]], (4, weeks))
    units[:, round(0.8 * weeks) :] *= later
    dates = pd.date_range("2022-01-03", periods=weeks, freq=period).date
    pd.DataFrame(units, pd.Index(NAMES, name="item"), dates).to_csv("sales.csv")
    sheet = pd.DataFrame({"item": NAMES, "min": [30, 300, 90, 9], "pack": [1, 6, 1, 1]})
    sheet = sheet.assign(max=sheet["min"] + 5, holding_cost=0.2, shortage_cost=2, lead=1, on_hand=3)
    sheet.assign(**columns).to_csv("items.csv", index=False)
    return "sales.csv", "items.csv"


def read(path):
    return pd.read_csv(path, dtype={"item": str}, keep_default_na=False)


def test_from_two_tables_to_orders_and_a_report(nbwpg, tmp_path):
    done = nbwpg("plan", *write(), "--run-dir", "plan", *QUICK)
    assert "Order by the tuned rule" in done.out
    summary = json.loads((tmp_path / "plan/summary.json").read_text())
    low, high = summary["saving"]["interval"]
    # Today's stock is the level less two weeks' demand, and the best policy costs about 4.
    assert summary["candidates"]["rule"]["cost"] == pytest.approx(0.2 * (449 - 81), rel=0.04)
    assert 60 < low < high < 75

    table = read("plan/orders.csv")
    assert table["item"].tolist() == ["'007", "'=1+1", "<b>c</b>", "d"]
    # The three units on hand will be gone before the order comes, so it serves one week alone.
    assert table["order"][1] in (36, 42)
    assert 60 < table["max"][1] < 76
    assert "will run out" in table["note"][1]
    assert set(read("plan/by_item.csv")["item"]) == set(table["item"])
    assert nbwpg("report", "plan", "--title", "Our <shop>", "--currency", "EUR").status == 0
    page = (tmp_path / "plan/report.html").read_text()
    assert page.count("<svg") == 4
    assert all(x in page for x in ("Our &lt;shop&gt;", "&lt;b&gt;c", " EUR"))

    shutil.move("plan", "moved")
    assert nbwpg("orders", "moved", *write(), "--out", "again.csv").status == 0
    assert read("again.csv").equals(table)
    assert "already exists" in nbwpg("orders", "moved", *write(), "--out", "again.csv").err
    assert "already holds" in nbwpg("plan", *write(), "--run-dir", "moved").err
    assert "is for weeks" in nbwpg("orders", "moved", *write(period="D"), "--out", "x.csv").err

    # Newer tables: demand has tripled, one item has five weeks of sales, and two have none.
    sales, items = write(later=3)
    with (tmp_path / sales).open("a") as file:
        file.write("young" + "," * 95 + ",20" * 5)
    with (tmp_path / items).open("a") as file:
        file.writelines(f"{x},0.2,2,1,0\n" for x in ("young,,1,", "kept,4,1,9", "bare,,1,"))
    newer = orders("moved", sales, items).set_index("item")
    assert 2 < newer["order"]["=1+1"] / table["order"][1] < 4
    assert newer["forecast"]["young"] == pytest.approx(40, rel=0.1)
    assert 20 < newer["order"]["young"] < 50
    assert newer["order"][["kept", "bare"]].tolist() == [9, 0]
    assert "by hand" in newer["note"]["bare"]

    # The learned policy orders too, whichever other items are listed.
    stored = json.loads((path := tmp_path / "moved/plan.json").read_text())
    path.write_text(json.dumps(stored | {"returned": "learned"}))
    learned = orders("moved", sales, items)
    assert "min" not in learned
    assert learned["order"][:4].equals(orders("moved", *write(later=3))["order"])


def test_the_held_out_sales_change_nothing_that_was_learned(tmp_path):
    aims = {"fill_rate": [0.9, 0.9, 0.9, None], "shortage_cost": [0, 0, 0, 2], "order_cost": 1}
    runs = {f"times {k}": plan(*write(later=k, **aims), f"times {k}", steps=5_000) for k in (1, 5)}
    # Twenty weeks show a fill rate to about 0.02. With no limit, ordering nothing would be best.
    assert runs["times 1"]["candidates"]["tuned"]["fill_rate"] == pytest.approx(0.9, abs=0.05)
    first, second = ((tmp_path / run / "plan.json").read_text() for run in runs)
    assert first == second
    first, second = (load_policy(f"{x}/learning", Adjuster()).module.state_dict() for x in runs)
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert runs["times 1"]["saving"] != runs["times 5"]["saving"]


def test_a_short_history_claims_no_saving(nbwpg, tmp_path):
    with pytest.raises(InputError, match="too short to plan"):
        plan(*write(11), "plan")
    assert not (tmp_path / "plan").exists()
    done = nbwpg("plan", *write(30), "--run-dir", "plan", *QUICK)
    assert "too short to tell" in done.err
    assert "Order by the tuned rule" in done.out
    assert json.loads((tmp_path / "plan/summary.json").read_text())["saving"]["interval"] is None


@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/stored/*/plan")), ids=lambda x: x.parent.name
)
def test_a_stored_plan_gives_the_orders_that_it_gave(nbwpg, stored):
    shutil.copytree(stored, "plan")
    assert nbwpg("orders", "plan", *write(), "--out", "again.csv").status == 0
    assert read("again.csv").equals(read("plan/orders.csv"))
    assert nbwpg("report", "plan").status == 0
