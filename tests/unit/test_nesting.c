/* Families of transactions, against a model in which each has a whole copy of what it sees. */
#include "base/random.h"
#include "tests/unit/stage.h"
#include "txn/check.h"

enum {
    KEYS = 12,
    SLOTS = 7, /* the first stands for the store */
    SEEDS = 40,
    CALLS = 2000,
};

struct level {
    struct txn *txn; /* NULL: the slot is free */
    struct level *parent;
    uint64_t values[KEYS]; /* 0: absent */
    uint64_t changes[KEYS];
    uint64_t parents_changes[KEYS]; /* when it began */
    bool read[KEYS];
    bool written[KEYS];
};

struct family {
    struct level levels[SLOTS];
    struct random random;
    uint64_t last_value;
    uint64_t joins;
    uint64_t conflicts;
};

static struct key key_of(uint64_t n)
{
    return key_make(100, KEY_XATTR, n);
}

static uint64_t value_of(const struct item *item)
{
    uint64_t value = 0;
    if (item)
        memcpy(&value, item_value(item), sizeof(value));
    return value;
}

static void note_read(struct level *level, uint64_t n)
{
    for (; level; level = level->parent)
        level->read[n] = true;
}

static void begin(struct level *level, struct level *parent, uint32_t flags)
{
    *level = (struct level){.parent = parent};
    memcpy(level->values, parent->values, sizeof(level->values));
    memcpy(level->parents_changes, parent->changes, sizeof(level->changes));
    if (!parent->parent)
        level->txn = txn_begin(&stage.engine, flags);
    else if (txn_is(parent->txn, TXN_READ_ONLY) && !flags)
        assert_int_equal(txn_begin_nested(parent->txn, flags, &level->txn), -EROFS);
    else
        assert_int_equal(txn_begin_nested(parent->txn, flags, &level->txn), 0);
}

static void end(struct family *family, struct level *level)
{
    txn_end(level->txn);
    level->txn = NULL;
    for (struct level *child = family->levels + 1; child < family->levels + SLOTS; child++) {
        if (child->txn && child->parent == level) {
            assert_int_equal(txn_error(child->txn), -E_TXN_OVER);
            end(family, child);
        }
    }
}

static int check_scan(struct level *level, uint64_t first, uint64_t last)
{
    const struct item *item;
    const int rc = txn_first_in(level->txn, (struct key_range){key_of(first), key_of(last)}, &item);
    uint64_t n = first;
    for (; n < last && level->values[n] == 0; n++)
        note_read(level, n);
    note_read(level, n);
    assert_int_equal(value_of(item), level->values[n]);
    return rc;
}

static int change(struct level *level, uint64_t n, uint64_t value, bool fails)
{
    const struct record record = {.type = value ? RECORD_PUT : RECORD_DELETE,
                                  .key = key_of(n),
                                  .bytes = (const uint8_t *)&value,
                                  .length = value ? sizeof(value) : 0};
    assert_int_equal(txn_write(level->txn, &record), 0);
    note_read(level, n);
    if (!fails && value != level->values[n]) {
        level->values[n] = value;
        level->changes[n]++;
        level->written[n] = true;
    }
    return fails ? -EPERM : 0;
}

static void step(struct family *family, struct level *level)
{
    const uint64_t n = random_below(&family->random, KEYS);
    const uint64_t choice = random_below(&family->random, 8);
    struct retry_state retry = {0};
    assert_int_equal(txn_step_begin(level->txn, &retry, 0), 0);
    const int rc = choice < 4 || txn_is(level->txn, TXN_READ_ONLY)
                       ? check_scan(level, n, min_u64(n + choice % 4, KEYS - 1))
                       : change(level, n, choice == 4 ? 0 : ++family->last_value, choice == 5);
    assert_int_equal(txn_step_end(level->txn, rc), rc);
    assert_true(rc == 0 || rc == -EPERM);
}

static void commit(struct family *family, struct level *level)
{
    struct level *parent = level->parent;
    bool writes = false;
    bool outdated = false;
    for (uint64_t n = 0; n < KEYS; n++) {
        writes |= level->written[n];
        outdated |= level->read[n] && level->parents_changes[n] != parent->changes[n];
    }
    const bool conflicts = writes && outdated;
    assert_int_equal(stage_commit_txn(level->txn, &(struct retry_state){0}),
                     conflicts ? -EAGAIN : 0);
    for (uint64_t n = 0; n < KEYS && !conflicts; n++) {
        if (!level->written[n] || parent->values[n] == level->values[n])
            continue;
        parent->values[n] = level->values[n];
        parent->changes[n]++;
        parent->written[n] = true;
    }
    family->conflicts += conflicts && parent->parent;
    family->joins += writes && !conflicts && parent->parent;
    end(family, level);
}

static void act(struct family *family)
{
    struct level *level = &family->levels[1 + random_below(&family->random, SLOTS - 1)];
    struct level *other = &family->levels[random_below(&family->random, SLOTS)];
    const uint64_t choice = random_below(&family->random, 16);
    if (!level->txn && (other->txn || other == family->levels))
        begin(level, other, choice == 0 ? TXN_READ_ONLY : 0);
    else if (level->txn && choice == 0)
        end(family, level);
    else if (level->txn && choice < 4)
        commit(family, level);
    else if (level->txn)
        step(family, level);
    engine_check(&stage.engine, false);
}

TEST(test_random_families_see_and_conflict_as_the_model_does)
{
    for (uint64_t seed = 1; seed <= max_u64(1, SEEDS / testing_slowdown()); seed++) {
        struct family family = {.random = {seed}};
        assert_int_equal(stage_set_up(NULL), 0);
        for (uint32_t i = 0; i < CALLS; i++)
            act(&family);
        for (struct level *level = family.levels + 1; level < family.levels + SLOTS; level++)
            txn_end(level->txn);
        assert_true(family.joins > 0 && family.conflicts > 0);
        assert_int_equal(stage.engine.private_memory, 0);
        assert_int_equal(stage_tear_down(NULL), 0);
    }
}

static int make_directory(struct actor *actor, const char *name)
{
    struct inode made;
    return STEP(actor, fs_make(&actor->call, (struct place){INODE_ROOT, name_of(name)},
                               &(struct fs_new){.mode = S_IFDIR | 0755}, &made));
}

TEST(test_a_childs_counts_agree_with_its_names_when_its_parents_snapshot_moves)
{
    struct actor *parent = stage_begin(0, 0);
    assert_int_equal(make_directory(parent, "before"), 0);
    struct actor *child = stage_begin_in(1, parent, 0);
    assert_int_equal(make_directory(parent, "after"), 0);
    stage_make("outside", S_IFDIR | 0755, NULL);
    txn_advance(parent->txn);
    struct inode root = {.size = 0};
    assert_int_equal(STEP(child, inode_load(&child->call, INODE_ROOT, &root)), 0);
    assert_int_equal(root.size, 2);
    assert_int_equal(make_directory(child, "inside") ?: stage_commit(child), 0);
    assert_int_equal(stage_commit(parent), 0);
    assert_int_equal(stage_stat(".").size, 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_random_families_see_and_conflict_as_the_model_does),
        cmocka_unit_test_setup_teardown(
            test_a_childs_counts_agree_with_its_names_when_its_parents_snapshot_moves, stage_set_up,
            stage_tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
