/* Transactions' locks: sharing, queueing, deadlocks and timeouts. */
#include "tests/unit/stage.h"

static struct key key_of(uint64_t n)
{
    return key_make(100, KEY_XATTR, n);
}

static int get(struct actor *actor, uint64_t n)
{
    const struct item *item;
    return STEP(actor, txn_get(actor->txn, key_of(n), &item));
}

static int put(struct actor *actor, uint64_t n)
{
    const struct record record = {.type = RECORD_PUT,
                                  .key = key_of(n),
                                  .bytes = (const uint8_t *)&actor,
                                  .length = sizeof(struct actor *)};
    return STEP(actor, txn_write(actor->txn, &record));
}

TEST(test_readers_share_and_a_writer_waits_for_them_all)
{
    struct actor *a = stage_begin(0, TXN_LOCKING);
    struct actor *b = stage_begin(1, TXN_LOCKING);
    struct actor *writer = stage_begin(2, TXN_LOCKING);
    assert_int_equal(get(a, 1) ?: get(b, 1) ?: put(writer, 2), 0);
    assert_int_equal(put(writer, 1), -E_WAIT);
    assert_int_equal(stage_commit(a), 0);
    struct parking parking = {.pin.tick = 0};
    engine_unpark(&stage.engine, &parking);
    assert_int_equal(put(writer, 1), -E_WAIT);
    engine_park(&stage.engine, &parking);
    assert_true(parking.waiter.is_parked);
    txn_abort(b->txn);
    assert_false(parking.waiter.is_parked);
    assert_int_equal(put(writer, 1) ?: stage_commit(writer), 0);
}

TEST(test_a_reader_does_not_overtake_a_waiting_writer_unless_that_gives_up)
{
    struct actor *holder = stage_begin(0, TXN_LOCKING);
    struct actor *writer = stage_begin(1, TXN_LOCKING);
    struct actor *late = stage_begin(2, TXN_LOCKING);
    assert_int_equal(get(holder, 1), 0);
    assert_int_equal(put(writer, 1), -E_WAIT);
    assert_int_equal(get(late, 1), -E_WAIT);
    txn_abandon(writer->txn, &writer->retry);
    assert_int_equal(get(late, 1), 0);
}

TEST(test_a_holder_upgrades_ahead_of_those_who_wait_for_it)
{
    struct actor *holder = stage_begin(0, TXN_LOCKING);
    assert_int_equal(get(holder, 1), 0);
    assert_int_equal(put(stage_begin(1, TXN_LOCKING), 1), -E_WAIT);
    assert_int_equal(put(holder, 1), 0);
}

TEST(test_the_wait_that_closes_a_cycle_dooms_its_transaction_alone)
{
    struct actor *ring[3];
    for (uint32_t i = 0; i < 3; i++)
        assert_int_equal(put(ring[i] = stage_begin(i, TXN_LOCKING), i), 0);
    assert_int_equal(put(ring[0], 1), -E_WAIT);
    assert_int_equal(put(ring[1], 2), -E_WAIT);
    assert_int_equal(put(ring[2], 0), -EDEADLK);
    assert_int_equal(stage_commit(ring[2]), -EDEADLK);
    assert_int_equal(put(ring[1], 2) ?: stage_commit(ring[1]), 0);
}

TEST(test_a_wait_times_out_and_the_transaction_goes_on)
{
    struct actor *waiter = stage_begin(1, TXN_LOCKING);
    assert_int_equal(put(stage_begin(0, TXN_LOCKING), 1), 0);
    assert_int_equal(put(waiter, 1), -E_WAIT);
    stage.engine.volume.now_ns += SETTINGS_LOCK_TIMEOUT_MS * NS_PER_MS - 1;
    assert_int_equal(put(waiter, 1), -E_WAIT);
    stage.engine.volume.now_ns++;
    assert_int_equal(put(waiter, 1), -ETIMEDOUT);
    assert_int_equal(put(waiter, 2) ?: stage_commit(waiter), 0);
}

TEST(test_commits_wait_for_a_lock_and_a_plain_call_makes_its_holder_conflict)
{
    struct actor *holder = stage_begin(0, TXN_LOCKING);
    struct actor *optimist = stage_begin(1, 0);
    struct actor *batch = stage_begin(2, TXN_INSTANT);
    assert_int_equal(put(holder, 1) ?: put(optimist, 1) ?: put(batch, 1), 0);
    assert_int_equal(stage_commit(optimist), -E_WAIT);
    assert_int_equal(stage_commit(batch), -E_WAIT);
    struct actor *plain = stage_begin(2, STAGE_PLAIN);
    assert_int_equal(put(plain, 1) ?: stage_commit(plain), 0);
    assert_int_equal(stage_commit(holder), -EAGAIN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(test_readers_share_and_a_writer_waits_for_them_all,
                                        stage_set_up, stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_a_reader_does_not_overtake_a_waiting_writer_unless_that_gives_up, stage_set_up,
            stage_tear_down),
        cmocka_unit_test_setup_teardown(test_a_holder_upgrades_ahead_of_those_who_wait_for_it,
                                        stage_set_up, stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_the_wait_that_closes_a_cycle_dooms_its_transaction_alone, stage_set_up,
            stage_tear_down),
        cmocka_unit_test_setup_teardown(test_a_wait_times_out_and_the_transaction_goes_on,
                                        stage_set_up, stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_commits_wait_for_a_lock_and_a_plain_call_makes_its_holder_conflict, stage_set_up,
            stage_tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
