from stationd.studies import fairness


def test_full_weight_halves_the_unfairness_for_a_higher_bill(tmp_path):
    sessions = fairness.evening_sessions(seed=3)
    cheap, fair = points = [fairness.point(weight, sessions) for weight in (0.0, 1.0)]
    assert fair["unfairness"] <= cheap["unfairness"] / 2
    assert fair["bill"] > cheap["bill"]
    fairness.write_report({"seed": 3, "points": points}, tmp_path / "report.html")
    assert f"<td>{fair['bill']:,.2f}</td>" in (tmp_path / "report.html").read_text()
