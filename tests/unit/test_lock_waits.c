/* Random transactions lock a few keys, several calls at a time and some nested. The clock stands
 * still, so a lost wake-up or a deadlock that nobody notices leaves every call asleep. */
#include "base/random.h"
#include "tests/unit/stage.h"
#include "txn/check.h"

enum {
    KEYS = 5,
    CLIENTS = 6,
    CALLS_AT_ONCE = 2,
    SEEDS = 100,
    TURNS = 4000,
};

enum verb {
    VERB_NONE,
    VERB_GET,
    VERB_SCAN,
    VERB_PUT,
    VERB_DELETE,
    VERB_COMMIT,
};

struct call {
    enum verb verb;
    uint64_t keys[2];
    uint32_t step_flags;
    struct retry_state retry;
    struct parking parking;
};

struct client {
    struct txn *txn;
    uint32_t calls_left;
    struct call calls[CALLS_AT_ONCE];
};

struct crowd {
    struct client clients[CLIENTS];
    struct random random;
    bool is_leaving; /* nobody begins any more */
    uint64_t waits;
    uint64_t deadlocks;
};

static int touch(struct txn *txn, enum verb verb, uint64_t n)
{
    const struct item *item;
    const struct key_range rest = {key_make(100, KEY_XATTR, n), key_make(100, KEY_XATTR, KEYS)};
    const struct record record = {verb == VERB_PUT ? RECORD_PUT : RECORD_DELETE, .key = rest.first};
    if (verb == VERB_SCAN)
        return txn_first_in(txn, rest, &item);
    return verb == VERB_GET ? txn_get(txn, record.key, &item) : txn_write(txn, &record);
}

static int attempt(struct txn *txn, struct call *call)
{
    if (call->verb == VERB_COMMIT)
        return stage_commit_txn(txn, &call->retry);
    int rc = txn_step_begin(txn, &call->retry, call->step_flags);
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(call->keys); i++)
        rc = touch(txn, call->verb, call->keys[i]);
    return txn_step_end(txn, rc);
}

static bool is_busy(const struct crowd *crowd, const struct client *client)
{
    bool busy = false;
    for (size_t i = 0; i < CALLS_AT_ONCE; i++)
        busy |= client->calls[i].verb != VERB_NONE;
    for (const struct client *other = crowd->clients; other < crowd->clients + CLIENTS; other++)
        busy |= other->txn && txn_parent(other->txn) == client->txn;
    return busy;
}

static void begin(struct crowd *crowd, struct client *client)
{
    const struct client *parent = &crowd->clients[random_below(&crowd->random, CLIENTS)];
    const uint32_t flags = random_below(&crowd->random, 4) > 0 ? TXN_LOCKING : 0;
    client->calls_left = 1 + (uint32_t)random_below(&crowd->random, 4);
    if (!parent->txn || parent->calls_left == 0 || random_below(&crowd->random, 2) == 0)
        client->txn = txn_begin(&stage.engine, flags);
    else if (txn_begin_nested(parent->txn, flags, &client->txn) < 0)
        assert_int_equal(txn_error(parent->txn), -EDEADLK);
}

/* Returns false if the client has nothing to do until another of its calls or children has ended.
 */
static bool choose(struct crowd *crowd, struct client *client, struct call *call)
{
    struct random *random = &crowd->random;
    if (client->calls_left == 0 && is_busy(crowd, client))
        return false;
    *call = (struct call){.verb = VERB_COMMIT};
    if (client->calls_left == 0)
        return true;
    client->calls_left--;
    call->verb = (enum verb)(VERB_GET + random_below(random, VERB_COMMIT - VERB_GET));
    call->keys[0] = random_below(random, KEYS);
    call->keys[1] = random_below(random, KEYS);
    call->step_flags = random_below(random, 8) == 0 ? TXN_STEP_NOWAIT : 0;
    return true;
}

static bool take_turn(struct crowd *crowd, struct client *client, struct call *call)
{
    if (!client->txn && !crowd->is_leaving)
        begin(crowd, client);
    if (!client->txn || call->parking.waiter.is_parked ||
        (call->verb == VERB_NONE && !choose(crowd, client, call)))
        return false;
    engine_unpark(&stage.engine, &call->parking);
    const int rc = attempt(client->txn, call);
    crowd->waits += rc == -E_WAIT;
    crowd->deadlocks += rc == -EDEADLK;
    if (rc == -E_WAIT) {
        engine_park(&stage.engine, &call->parking);
        return true;
    }
    assert_true(rc == 0 || rc == -EDEADLK || rc == -EAGAIN);
    if (call->verb == VERB_COMMIT) {
        txn_end(client->txn);
        client->txn = NULL;
    }
    call->verb = VERB_NONE;
    return true;
}

/* Returns false if nobody can move. */
static bool move_someone(struct crowd *crowd)
{
    const uint64_t count = (uint64_t)CLIENTS * CALLS_AT_ONCE;
    const uint64_t first = random_below(&crowd->random, count);
    for (uint64_t i = first; i < first + count; i++) {
        struct client *client = &crowd->clients[i % count / CALLS_AT_ONCE];
        if (take_turn(crowd, client, &client->calls[i % CALLS_AT_ONCE]))
            return true;
    }
    return false;
}

TEST(test_every_wait_for_a_lock_ends_without_the_clock)
{
    for (uint64_t seed = 1; seed <= max_u64(1, SEEDS / testing_slowdown()); seed++) {
        struct crowd crowd = {.random = {seed}};
        assert_int_equal(stage_set_up(NULL), 0);
        for (uint32_t turn = 0; move_someone(&crowd); turn++) {
            assert_true(turn < 2 * TURNS);
            crowd.is_leaving = turn >= TURNS;
            engine_check(&stage.engine, false);
        }
        for (size_t i = 0; i < CLIENTS; i++)
            assert_null(crowd.clients[i].txn);
        assert_true(crowd.waits > 0 && crowd.deadlocks > 0);
        assert_int_equal(stage_tear_down(NULL), 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_wait_for_a_lock_ends_without_the_clock),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
