/* The containers of base/, each against a plain array. */
#include "base/histogram.h"
#include "base/idmap.h"
#include "base/keytable.h"
#include "base/random.h"
#include "base/rangeset.h"
#include "base/util.h"
#include "tests/unit/testing.h"

#include <string.h>

enum {
    KEYS = 200,
    STEPS = 5000
};

/* Consecutive keys, across the carry from `lo` to `hi`. */
static struct key key_of(uint64_t n)
{
    return (struct key){n >= KEYS / 2, n - KEYS / 2};
}

static void mark_released(struct keymap_node *node)
{
    node->key = KEY_MAX;
}

TEST(test_keymap_keeps_order_through_inserts_removals_and_replacements)
{
    struct random random = {1};
    struct keymap map = {0};
    struct keymap_node nodes[KEYS][2];
    struct keymap_node *held[KEYS + 1] = {NULL};
    for (uint32_t step = 0; step < STEPS; step++) {
        const uint64_t n = random_below(&random, KEYS);
        struct keymap_node *other = &nodes[n][held[n] == nodes[n]];
        other->key = key_of(n);
        if (!held[n])
            keymap_insert(&map, other);
        else if (step % 2)
            keymap_replace(&map, held[n], other);
        else
            keymap_remove(&map, held[n]);
        held[n] = !held[n] || step % 2 ? other : NULL;

        uint64_t next = random_below(&random, KEYS);
        const struct key from = key_of(next);
        assert_ptr_equal(keymap_find(&map, from), held[next]);
        while (next < KEYS && !held[next])
            next++;
        assert_ptr_equal(keymap_seek(&map, from), held[next]);
    }
    struct keymap_node *previous = NULL;
    for (uint32_t n = 0; n < KEYS; n++) {
        if (!held[n])
            continue;
        assert_ptr_equal(previous ? keymap_next(previous) : keymap_first(&map), held[n]);
        assert_ptr_equal(keymap_previous(held[n]), previous);
        previous = held[n];
    }
    keymap_clear(&map, mark_released);
    for (uint32_t n = 0; n < KEYS; n++)
        assert_true(!held[n] || key_equal(held[n]->key, KEY_MAX));
}

TEST(test_keytable_finds_what_it_holds_as_it_grows_and_shrinks)
{
    enum {
        NODES = 3000,
        PHASE_STEPS = 8 * NODES
    };
    static struct keytable_node nodes[NODES][2];
    static struct keytable_node *held[NODES];
    struct random random = {2};
    struct keytable table = {.count = 0};
    for (uint32_t step = 0; step < 4 * PHASE_STEPS; step++) {
        const bool filling = step / PHASE_STEPS % 2 == 0;
        const uint64_t n = random_below(&random, NODES);
        const struct key key = key_make(n % 50, KEY_DATA, n / 50);
        assert_ptr_equal(keytable_find(&table, key), held[n]);
        assert_ptr_equal(keymap_find(&table.map, key), held[n]);

        struct keytable_node *other = &nodes[n][held[n] == nodes[n]];
        other->node.key = key;
        if (filling && held[n])
            keytable_replace(&table, held[n], other);
        else if (filling)
            keytable_insert(&table, other);
        else if (held[n])
            keytable_remove(&table, held[n]);
        held[n] = filling ? other : NULL;
        if (table.count > 512)
            assert_in_range(table.buckets, table.count, 2 * table.count);
    }
    assert_int_equal(table.buckets, 512);
    keytable_clear(&table, mark_released);
}

static void assert_first_missing(const struct rangeset *set, const bool *held, uint64_t first,
                                 uint64_t last)
{
    uint64_t start = first;
    while (start <= last && held[start])
        start++;
    uint64_t end = start;
    while (end < last && !held[end + 1])
        end++;
    struct key_range missing;
    const struct key_range range = {key_of(first), key_of(last)};
    assert_int_equal(rangeset_first_missing(set, range, &missing), start <= last);
    if (start <= last)
        assert_true(key_equal(missing.first, key_of(start)) &&
                    key_equal(missing.last, key_of(end)));
}

TEST(test_rangeset_holds_what_was_added_in_the_fewest_ranges)
{
    struct random random = {1};
    struct rangeset set = {0};
    bool held[KEYS] = {false};
    for (uint32_t step = 0; step < STEPS; step++) {
        const uint64_t first = random_below(&random, KEYS);
        const uint64_t last = min_u64(first + random_below(&random, 1 + step % 15), KEYS - 1);
        const struct key_range range = {key_of(first), key_of(last)};
        assert_first_missing(&set, held, first, last);
        uint64_t inside = 0;
        for (uint64_t n = first; n <= last; n++) {
            inside += held[n];
            held[n] = true;
        }
        assert_int_equal(rangeset_overlaps(&set, range), inside > 0);
        assert_int_equal(rangeset_covers(&set, range), inside == last - first + 1);
        assert_int_equal(rangeset_add(&set, range), 0);
        size_t ranges = 0;
        for (uint32_t n = 0; n < KEYS; n++)
            ranges += held[n] && (n == 0 || !held[n - 1]);
        assert_int_equal(set.count, ranges);
        if (step % 100 == 99) {
            rangeset_clear(&set);
            memset(held, 0, sizeof(held));
        }
    }
}

TEST(test_rangeset_does_not_wrap_around_the_ends_of_the_keys)
{
    struct rangeset set = {0};
    assert_int_equal(rangeset_add(&set, key_range_of(KEY_MAX)), 0);
    assert_int_equal(rangeset_add(&set, key_range_of(KEY_MIN)), 0);
    assert_int_equal(set.count, 2);
    assert_false(rangeset_overlaps(&set, key_range_of(key_of(0))));
    assert_int_equal(rangeset_add(&set, KEY_RANGE_ALL), 0);
    assert_int_equal(set.count, 1);
    rangeset_clear(&set);
}

TEST(test_idmap_finds_what_it_holds_and_shrinks_as_it_empties)
{
    struct random random = {1};
    struct idmap map = {0};
    uint64_t values[KEYS] = {0};
    for (uint32_t step = 1; step <= STEPS; step++) {
        const uint64_t n = random_below(&random, KEYS);
        const uint64_t id = (n + 1) * (n + 1) << n % 40;
        const struct idmap_slot *slot = idmap_find(&map, id * KEYS + n);
        assert_int_equal(slot ? slot->number : 0, values[n]);
        values[n] = step < STEPS / 2 && step % 3 > 0 ? step : 0;
        if (values[n] != 0)
            idmap_ensure(&map, id * KEYS + n)->number = step;
        else
            idmap_remove(&map, id * KEYS + n);
    }
    assert_int_equal(map.count, 0);
    assert_null(idmap_next(&map, NULL));
    assert_in_range(map.capacity, 1, 16);
    idmap_free(&map);
}

TEST(test_histogram_percentiles_are_within_an_eighth)
{
    assert_int_equal(histogram_percentile(&(struct histogram){0}, 99), 0);
    for (uint32_t shift = 0; shift < 64; shift++) {
        const uint64_t value = UINT64_MAX >> shift;
        struct histogram histogram = {0};
        for (uint32_t i = 0; i < 100; i++)
            histogram_add(&histogram, i < 98 ? 0 : value);
        assert_int_equal(histogram_percentile(&histogram, 98), 0);
        assert_in_range(histogram_percentile(&histogram, 99), value - value / 8, value);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_keymap_keeps_order_through_inserts_removals_and_replacements),
        cmocka_unit_test(test_keytable_finds_what_it_holds_as_it_grows_and_shrinks),
        cmocka_unit_test(test_rangeset_holds_what_was_added_in_the_fewest_ranges),
        cmocka_unit_test(test_rangeset_does_not_wrap_around_the_ends_of_the_keys),
        cmocka_unit_test(test_idmap_finds_what_it_holds_and_shrinks_as_it_empties),
        cmocka_unit_test(test_histogram_percentiles_are_within_an_eighth),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
