/* The copy-on-write B+tree, against a model and with bad blocks. */
#include "dev/btree_check.h"

#include "base/random.h"
#include "tests/unit/bare.h"

enum {
    KEYS = 1500
};

/* A tree, and the length of each key's value, or 0. */
struct forest {
    struct bare bare;
    struct btree tree;
    struct free_list freed;
    uint64_t taken;
    uint32_t lengths[KEYS];
};

static struct btree_key key_of(uint64_t n)
{
    return (struct btree_key){{n / 100, n / 10 % 10}, n % 10};
}

static void take(void *context, uint64_t blocks[2])
{
    struct forest *forest = context;
    blocks[0] = BARE_FIRST_BLOCK + forest->taken++;
    blocks[1] = BARE_FIRST_BLOCK + forest->taken++;
}

static void reopen(struct forest *forest, struct btree_ref root)
{
    btree_destroy(&forest->tree);
    assert_int_equal(forest->tree.nodes, 0);
    btree_init(&forest->tree, &forest->bare.volume, &forest->freed, &root);
}

static struct btree_ref save(struct forest *forest)
{
    const uint64_t wanted = forest->taken + btree_blocks_wanted(&forest->tree);
    btree_place(&forest->tree, take, forest);
    assert_int_equal(forest->taken, wanted);
    btree_check(&forest->tree);
    assert_int_equal(btree_write(&forest->tree, bare_write, NULL), 0);
    return forest->tree.root.ref;
}

static void set(struct forest *forest, uint64_t n, uint32_t length)
{
    uint8_t value[BTREE_VALUE_BYTES_MAX];
    memset(value, (uint8_t)(n + length), length);
    const struct btree_entry entry = {key_of(n), value, length};
    if (length > 0)
        assert_int_equal(AWAITED(&forest->bare.volume, btree_put(&forest->tree, &entry)), 0);
    else if (forest->lengths[n] > 0)
        assert_int_equal(AWAITED(&forest->bare.volume, btree_delete(&forest->tree, entry.key)), 0);
    forest->lengths[n] = length;
    btree_check(&forest->tree);
}

static void check(struct forest *forest, const uint32_t lengths[KEYS])
{
    for (uint64_t n = KEYS, next = KEYS; n-- > 0;) {
        struct btree_entry entry;
        next = lengths[n] > 0 ? n : next;
        assert_int_equal(
            AWAITED(&forest->bare.volume, btree_seek(&forest->tree, key_of(n), &entry)),
            next < KEYS ? 0 : -ENOENT);
        if (next == KEYS)
            continue;
        assert_false(btree_key_less(entry.key, key_of(next)) ||
                     btree_key_less(key_of(next), entry.key));
        assert_int_equal(entry.length, lengths[next]);
        assert_int_equal(entry.value[entry.length - 1], (uint8_t)(next + entry.length));
    }
}

static void plant(struct forest *forest)
{
    *forest = (struct forest){.bare = bare_open()};
    reopen(forest, (struct btree_ref){0});
}

static void fell(struct forest *forest)
{
    btree_destroy(&forest->tree);
    free_list_destroy(&forest->freed);
    dev_close(forest->bare.volume.dev);
}

TEST(test_a_tree_matches_its_model_keeps_the_saved_one_and_gives_back_every_block)
{
    struct random random = {1};
    struct forest forest;
    plant(&forest);
    struct btree_ref saved = {0};
    for (uint32_t round = 0; round < 20; round++) {
        uint32_t before[KEYS];
        memcpy(before, forest.lengths, sizeof(before));
        for (uint32_t i = 0; i < 300; i++) {
            const uint32_t length = (uint32_t)random_below(&random, BTREE_VALUE_BYTES_MAX + 1);
            set(&forest, random_below(&random, KEYS), i % 4 > 0 ? length : 0);
        }
        check(&forest, forest.lengths);
        const struct btree_ref latest = save(&forest);
        btree_shed(&forest.tree);
        check(&forest, forest.lengths);
        reopen(&forest, saved);
        check(&forest, before);
        reopen(&forest, saved = latest);
    }
    check(&forest, forest.lengths);
    assert_true(forest.tree.root.node->level >= 2);
    assert_int_equal(AWAITED(&forest.bare.volume, btree_delete_range(&forest.tree, KEY_RANGE_ALL)),
                     0);
    assert_int_equal(save(&forest).blocks[0], 0);
    assert_int_equal(forest.freed.blocks.count, forest.taken);
    fell(&forest);
}

TEST(test_a_node_survives_one_bad_copy_and_is_read_again_after_two)
{
    struct forest forest;
    struct btree_entry entry;
    plant(&forest);
    set(&forest, 1, 10);
    const struct btree_ref root = save(&forest);
    bare_spoil(&forest.bare, root.blocks[0]);
    reopen(&forest, root);
    check(&forest, forest.lengths);
    bare_spoil(&forest.bare, root.blocks[1]);
    reopen(&forest, root);
    assert_int_equal(btree_seek(&forest.tree, key_of(0), &entry), -E_WAIT);
    btree_check(&forest.tree);
    assert_int_equal(AWAITED(&forest.bare.volume, btree_seek(&forest.tree, key_of(0), &entry)),
                     -EIO);
    btree_check(&forest.tree);
    bare_spoil(&forest.bare, root.blocks[1]);
    forest.bare.volume.now_ns += VOLUME_RETRY_NS;
    check(&forest, forest.lengths);
    fell(&forest);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(
            test_a_tree_matches_its_model_keeps_the_saved_one_and_gives_back_every_block),
        cmocka_unit_test(test_a_node_survives_one_bad_copy_and_is_read_again_after_two),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
