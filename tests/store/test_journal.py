import pytest

from streamion.store.journal import ALERT_FILE, MAX_STEPS, RESERVE_BYTES, AlertJournal


@pytest.fixture
def journal(tmp_path):
    journal = AlertJournal(tmp_path)
    journal.add_readers({"a": None, "b": None})
    return journal


def waiting(journal, reader):
    return [step.payload["id"] for step in journal.waiting(reader)]


def steps(*ids):
    return [{"id": each} for each in ids]


def test_each_reader_goes_on_from_its_own_cursor_after_a_restart(journal, tmp_path):
    journal.append(steps(1, 2, 3), epoch_ms=7)
    journal.advance("a", 2, {"told": 2})
    journal.add_readers({"late": None, "new": {"told": 0}})
    again = AlertJournal(tmp_path)
    assert [waiting(again, reader) for reader in ("a", "b", "late", "new")] == [[3], [1, 2, 3], [], []]
    assert [again.cursors[reader].memory for reader in ("a", "new")] == [{"told": 2}, {"told": 0}]
    assert again.notes == {"epoch_ms": 7}


def test_the_file_stays_small_and_numbers_go_on_when_all_is_taken(journal, tmp_path):
    for number in range(1, 41):
        journal.append([{"id": number, "bulk": "x" * (RESERVE_BYTES // 10)}])
        for reader in ("a", "b", ALERT_FILE):
            journal.advance(reader, number)
    assert (tmp_path / "state/alerts.journal").stat().st_size < 1.2 * RESERVE_BYTES
    again = AlertJournal(tmp_path)
    again.append(steps("next"))
    assert [(step.number, step.payload) for step in again.waiting("a")] == [(41, {"id": "next"})]


def test_a_reader_too_far_behind_loses_the_oldest_and_it_is_counted(journal):
    journal.append(steps(1, 2))
    journal.advance("a", 2)
    journal.append(steps(*range(3, MAX_STEPS + 4)))
    assert waiting(journal, "b") == list(range(4, MAX_STEPS + 4))
    assert (journal.dropped["a"], journal.dropped["b"]) == (1, 3)


def test_a_torn_record_costs_only_itself(journal, tmp_path, caplog):
    journal.append(steps("whole"))
    journal.append(steps("torn"))
    path = tmp_path / "state/alerts.journal"
    data = path.read_bytes()
    path.write_bytes(data[: data.index(b"torn")].ljust(len(data), b"\0"))
    AlertJournal(tmp_path).append(steps("later"))
    assert waiting(AlertJournal(tmp_path), "a") == ["whole", "later"] and caplog.text.count("is damaged") == 1


def test_what_could_not_be_written_is_delivered_and_written_later(journal, tmp_path):
    path = tmp_path / "state/alerts.journal"
    path.unlink()
    path.mkdir()
    journal.append(steps(1))
    assert journal.error and waiting(journal, "a") == [1]
    path.rmdir()
    journal.append(steps(2))
    assert not journal.error and waiting(AlertJournal(tmp_path), "a") == [1, 2]
