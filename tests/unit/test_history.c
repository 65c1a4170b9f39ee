/* The old versions that snapshots keep, and the conflicts that they show. */
#include "store/history.h"

#include "base/random.h"
#include "tests/unit/testing.h"

#include <stdlib.h>

enum {
    KEYS = 6,
    READERS = 4,
    COMMITS = 3000
};

/* A snapshot, what it must see, and which keys have had a conflicting change since it began. */
struct reader {
    struct snapshot snapshot;
    uint64_t values[KEYS];
    bool outdated[KEYS];
};

static uint64_t value_of(const struct item *item)
{
    uint64_t value = 0;
    if (item)
        memcpy(&value, item_value(item), sizeof(value));
    return value;
}

/* Gives the key the commit's number as its value, or deletes it. */
static void change(struct history *history, struct item **latest, uint64_t n, uint64_t seq,
                   bool conflicts)
{
    const struct record record = {.type = seq % 5 ? RECORD_PUT : RECORD_DELETE,
                                  .key = {0, n},
                                  .bytes = (const uint8_t *)&seq,
                                  .length = sizeof(seq)};
    struct item *old = latest[n];
    struct history_room room;
    assert_int_equal(item_redo(old, &record, &latest[n]), 0);
    if (!history_is_kept(history, NULL)) {
        free(old);
        return;
    }
    assert_int_equal(history_reserve(&room), 0);
    history_record(history, record.key, old, seq, conflicts ? HISTORY_CONFLICTS : 0, &room);
}

static void check(const struct history *history, const struct reader *reader,
                  struct item *const *latest)
{
    for (uint64_t n = 0; reader->snapshot.open && n < KEYS; n++) {
        struct key key = {0, n};
        const struct item *item = latest[n];
        history_find(history, key, reader->snapshot.seq, &item);
        assert_int_equal(value_of(item), reader->values[n]);
        assert_int_equal(history_conflict(history, key_range_of(key), reader->snapshot.seq, &key),
                         reader->outdated[n]);
    }
}

TEST(test_snapshots_stay_constant_see_conflicting_changes_and_pin_bounded_memory)
{
    struct random random = {1};
    struct history history;
    struct item *latest[KEYS] = {NULL};
    struct reader readers[READERS] = {{.snapshot.open = false}};
    history_init(&history, NULL);
    for (uint64_t seq = 1; seq <= COMMITS; seq++) {
        const uint64_t n = random_below(&random, KEYS);
        const bool conflicts = random_below(&random, 4) == 0;
        change(&history, latest, n, seq, conflicts);
        for (uint32_t i = 0; i < READERS; i++) {
            struct reader *reader = &readers[i];
            const uint64_t fate = random_below(&random, UINT64_C(10) << 2 * i);
            reader->outdated[n] |= conflicts;
            check(&history, reader, latest);
            if (fate == 0)
                history_close(&history, &reader->snapshot);
            if (fate != 1)
                continue;
            history_open(&history, &reader->snapshot, seq);
            for (uint32_t k = 0; k < KEYS; k++) {
                reader->values[k] = value_of(latest[k]);
                reader->outdated[k] = false;
            }
        }
        assert_in_range(history.memory, 0, KEYS * (READERS + 1) * 128);
    }
    for (uint32_t i = 0; i < READERS; i++)
        history_close(&history, &readers[i].snapshot);
    assert_int_equal(history.memory, 0);
    for (uint32_t n = 0; n < KEYS; n++)
        free(latest[n]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(
            test_snapshots_stay_constant_see_conflicting_changes_and_pin_bounded_memory),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
