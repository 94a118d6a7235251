"""The tables, as the steps that lead from an empty file to each version.

A released step is never edited. A change of format is one more step, which runs in a transaction.
A step has a semicolon only between two statements, and leaves `chunks` as it is: readers of an
older store apply the steps to a copy of the other tables.
`age_s` is the store's own clock, which runs only with the monitor and never steps.
Each channel's time axis is its sample time, in `start_s`, `stop_s` and `elapsed_s`. `spans` map
the feed's clock onto it for the results, and `clock_pieces` for the samples.
"""

APPLICATION_ID = int.from_bytes(b"BOLO")

MIGRATIONS = [
    """
    CREATE TABLE progress (
        received INTEGER NOT NULL, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        last_event INTEGER NOT NULL, age_s REAL NOT NULL
    );
    INSERT INTO progress VALUES (0, 0, 0, 0, 0);
    CREATE TABLE channels (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
    CREATE TABLE journal (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE chunks (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, last_message INTEGER NOT NULL,
        last_timestamp REAL NOT NULL, samples INTEGER NOT NULL, age_s REAL NOT NULL,
        data BLOB NOT NULL
    );
    CREATE INDEX chunks_by_message ON chunks (channel, last_message);
    CREATE INDEX chunks_by_time ON chunks (channel, last_timestamp);
    CREATE TABLE marks (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, message INTEGER NOT NULL,
        mark INTEGER NOT NULL, kind TEXT NOT NULL, samples INTEGER NOT NULL, age_s REAL NOT NULL
    );
    CREATE INDEX marks_by_message ON marks (channel, message, mark);
    CREATE TABLE frontiers (
        channel INTEGER PRIMARY KEY, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        pending_samples INTEGER NOT NULL, elapsed_s REAL NOT NULL, timestamp REAL NOT NULL,
        rate_hz REAL NOT NULL, rate_source TEXT NOT NULL
    );
    CREATE TABLE snapshots (
        channel INTEGER PRIMARY KEY, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        settings TEXT NOT NULL, rate_source TEXT NOT NULL, settled_s REAL NOT NULL, data BLOB
    );
    CREATE TABLE peaks (
        number INTEGER PRIMARY KEY, channel INTEGER NOT NULL, elapsed_s REAL NOT NULL,
        gain REAL NOT NULL, id TEXT NOT NULL, timestamp REAL NOT NULL, sample REAL NOT NULL,
        energy REAL, energy_error REAL, unit TEXT NOT NULL, snr REAL, significance REAL,
        pileup INTEGER NOT NULL, flags TEXT NOT NULL, age_s REAL NOT NULL
    );
    CREATE INDEX peaks_by_time ON peaks (channel, timestamp);
    CREATE INDEX peaks_by_elapsed ON peaks (channel, elapsed_s);
    CREATE TABLE spans (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, start_s REAL NOT NULL,
        stop_s REAL NOT NULL, start_timestamp REAL NOT NULL, stop_timestamp REAL NOT NULL,
        reason TEXT NOT NULL, age_s REAL NOT NULL, UNIQUE (channel, start_s)
    );
    CREATE INDEX spans_by_time ON spans (channel, stop_timestamp);
    CREATE TABLE alarms (
        id INTEGER PRIMARY KEY, timestamp REAL NOT NULL, channel TEXT, entry TEXT NOT NULL,
        age_s REAL NOT NULL
    );
    CREATE INDEX alarms_by_time ON alarms (timestamp);
    CREATE INDEX alarms_by_channel ON alarms (channel, timestamp);
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload TEXT NOT NULL,
        retained INTEGER NOT NULL, age_s REAL NOT NULL
    );
    """,
    # Checkpoints replace snapshots, and the coincidence mark moves from the state to the peaks,
    # which also gain their shape figures and height. A span in which the clock stepped is split,
    # just before its first peak on the new clock, and the earlier ones get their true sample time.
    # Chunks over which the clock ran evenly become pieces.
    """
    DROP TABLE snapshots;
    CREATE TABLE checkpoints (
        channel INTEGER PRIMARY KEY, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        data BLOB NOT NULL
    );
    ALTER TABLE progress RENAME TO old_progress;
    CREATE TABLE progress (
        received INTEGER NOT NULL, last_event INTEGER NOT NULL, age_s REAL NOT NULL
    );
    INSERT INTO progress SELECT received, last_event, age_s FROM old_progress;
    DROP TABLE old_progress;

    ALTER TABLE marks RENAME TO old_marks;
    CREATE TABLE marks (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, message INTEGER NOT NULL,
        mark INTEGER NOT NULL, kind TEXT NOT NULL, age_s REAL NOT NULL
    );
    INSERT INTO marks SELECT id, channel, message, mark, replace(kind, 'gap', 'resume'), age_s
        FROM old_marks WHERE kind IN ('flush', 'gap');
    DROP TABLE old_marks;
    CREATE INDEX marks_by_message ON marks (channel, message, mark);

    CREATE TABLE old_state AS SELECT key, json_extract(value, '$.state') AS state FROM state
        WHERE json_valid(value)
        AND (key GLOB 'tallies/*' OR key GLOB 'vetoed/*' OR key GLOB 'coincidence/*');
    DELETE FROM state WHERE key GLOB 'tallies/*' OR key GLOB 'vetoed/*' OR key GLOB 'coincidence/*';
    INSERT INTO state SELECT 'totals/' || substr(key, 9), json_object(
        'version', 1,
        'state', json_object(
            'samples', json_extract(state, '$.counts.samples'),
            'missing', json_extract(state, '$.counts.missing'),
            'duplicates', json_extract(state, '$.counts.duplicates'),
            'restarts', json_extract(state, '$.counts.restarts'),
            'peaks', json_extract(state, '$.peaks'),
            'dead_s', json(json_extract(state, '$.dead._seconds')),
            'dead_counts', json(json_extract(state, '$.dead._counts')),
            'last_dead', json(json_extract(state, '$.dead._last'))
        )
    ) FROM old_state WHERE key GLOB 'tallies/*';
    ALTER TABLE peaks ADD COLUMN coincident INTEGER DEFAULT 0;
    UPDATE peaks SET coincident = 1 WHERE number IN (
        SELECT number FROM channels CROSS JOIN old_state
        CROSS JOIN json_each(old_state.state, '$.peaks') AS hit CROSS JOIN peaks
        WHERE old_state.key = 'vetoed/' || channels.name AND peaks.channel = channels.id
        AND peaks.timestamp BETWEEN json_extract(hit.value, '$[0]') - 1e-6
        AND json_extract(hit.value, '$[0]') + 1e-6
    );
    UPDATE peaks SET coincident = NULL WHERE id IN (
        SELECT json_extract(hit.value, '$[2]')
        FROM old_state, json_each(old_state.state, '$.waiting') AS hit
    );
    DROP TABLE old_state;
    CREATE INDEX undecided_peaks ON peaks (channel) WHERE coincident IS NULL;

    ALTER TABLE peaks ADD COLUMN chi2 REAL;
    ALTER TABLE peaks ADD COLUMN rise_ratio REAL;
    ALTER TABLE peaks ADD COLUMN decay_ratio REAL;
    ALTER TABLE peaks ADD COLUMN height REAL;
    UPDATE peaks SET height = energy / gain;
    CREATE INDEX heater_peaks ON peaks (channel, elapsed_s) WHERE flags GLOB '*heater*';

    ALTER TABLE spans ADD COLUMN step_s REAL NOT NULL DEFAULT 0;
    CREATE INDEX clock_steps ON spans (channel, start_s) WHERE step_s != 0;
    CREATE TABLE clock_pieces (
        channel INTEGER NOT NULL, message INTEGER NOT NULL, start_s REAL, timestamp REAL NOT NULL,
        rate_hz REAL NOT NULL, timed INTEGER NOT NULL, previous_stop REAL, age_s REAL NOT NULL,
        UNIQUE (channel, message)
    );

    CREATE TABLE old_steps AS SELECT *, stop_s - 0.001 AS at_s FROM (
        SELECT *, stop_timestamp - start_timestamp - stop_s + start_s AS error_s FROM spans
    ) WHERE abs(error_s) > 2 + 0.01 * (stop_s - start_s) AND stop_s > start_s + 0.002;
    CREATE TABLE stepped_peaks (number INTEGER PRIMARY KEY, span, onset_s, is_late);
    INSERT OR IGNORE INTO stepped_peaks SELECT
        number, old_steps.id, start_s + timestamp - start_timestamp,
        abs(stop_s - stop_timestamp + timestamp - elapsed_s) < abs(error_s) / 2
        FROM old_steps CROSS JOIN peaks
        WHERE peaks.channel = old_steps.channel AND elapsed_s BETWEEN start_s AND stop_s;
    UPDATE old_steps SET at_s = coalesce((
        SELECT min(elapsed_s) - 0.001 FROM stepped_peaks JOIN peaks USING (number)
        WHERE span = old_steps.id AND is_late AND elapsed_s > start_s + 0.002
    ), at_s);
    UPDATE peaks SET elapsed_s = (SELECT onset_s FROM stepped_peaks WHERE number = peaks.number)
        WHERE number IN (
            SELECT number FROM stepped_peaks JOIN old_steps ON span = id
            WHERE NOT is_late AND onset_s BETWEEN start_s AND at_s
        );
    DROP TABLE stepped_peaks;
    REPLACE INTO spans SELECT
        id, channel, start_s, at_s, start_timestamp, start_timestamp + at_s - start_s, reason,
        age_s, 0 FROM old_steps;
    INSERT INTO spans SELECT
        NULL, channel, at_s, stop_s, stop_timestamp - stop_s + at_s, stop_timestamp, reason,
        age_s, error_s FROM old_steps;
    DROP TABLE old_steps;

    INSERT INTO clock_pieces SELECT
        channel, last_message, NULL, last_timestamp, rate_hz, 1,
        CASE WHEN even THEN last_timestamp END, age_s
    FROM (
        SELECT *, lead(even) OVER (PARTITION BY channel ORDER BY last_message) AS next_even FROM (
            SELECT chunks.channel, last_message, last_timestamp, rate_hz, age_s, abs(
                last_timestamp - samples / rate_hz
                - lag(last_timestamp) OVER (PARTITION BY chunks.channel ORDER BY last_message)
            ) < 2 + 0.01 * samples / rate_hz AS even
            FROM chunks JOIN frontiers ON frontiers.channel = chunks.channel
        )
    ) WHERE even OR next_even ORDER BY age_s;
    """,
    # Trends, and the changes of settings.
    """
    CREATE TABLE trends (
        channel INTEGER NOT NULL, start_s REAL NOT NULL, stop_s REAL NOT NULL, baseline REAL,
        noise_rms REAL, rise_s REAL, decay_s REAL, rise_ratio REAL, decay_ratio REAL,
        drift_factor REAL, age_s REAL NOT NULL
    );
    CREATE INDEX trends_by_elapsed ON trends (channel, stop_s);
    CREATE TABLE slow_trends (
        channel INTEGER NOT NULL, timestamp REAL NOT NULL, mean REAL NOT NULL, low REAL NOT NULL,
        high REAL NOT NULL, age_s REAL NOT NULL
    );
    CREATE INDEX slow_trends_by_time ON slow_trends (channel, timestamp);
    CREATE TABLE settings_changes (
        timestamp REAL NOT NULL, channel TEXT, text TEXT NOT NULL, by TEXT NOT NULL,
        age_s REAL NOT NULL
    );
    CREATE INDEX settings_changes_by_time ON settings_changes (timestamp);
    """,
    # A change of settings gains its key. Until now, its text began with the key and " from ", or
    # was that of an overruled calibration. Flushes and restarts are no longer called marks.
    """
    ALTER TABLE settings_changes ADD COLUMN key TEXT NOT NULL DEFAULT 'gain';
    UPDATE settings_changes SET key = substr(text, 1, instr(text, ' from ') - 1)
        WHERE instr(text, ' from ');

    DROP INDEX marks_by_message;
    ALTER TABLE marks RENAME TO interruptions;
    ALTER TABLE interruptions RENAME COLUMN mark TO number;
    CREATE INDEX interruptions_by_message ON interruptions (channel, message, number);
    ALTER TABLE frontiers RENAME COLUMN mark TO interruptions;
    ALTER TABLE checkpoints RENAME COLUMN mark TO interruptions;
    """,
]
