#include "txn/spill.h"

#include <errno.h>

enum {
    STRIPE_BYTES_MIN = STRIPE_BYTES_MAX - BLOCK_BYTES - RECORD_HEAD_BYTES_MAX, /* but the last */
    MENTION_BYTES_MAX = RECORD_HEAD_BYTES_MAX + STRIPE_ENCODED_MAX,
    CLAIM_BYTES_MAX = 9,
};

struct spilled {
    struct stripe stripe;
    struct transfer *transfer;
};

struct mention {
    struct segment *segment;
    struct key_range range;
    size_t stripe;
};

struct demand spill_demand(uint64_t log_bytes, uint64_t segments, uint64_t external_count)
{
    const uint64_t stripes = log_bytes / STRIPE_BYTES_MIN + 1;
    return (struct demand){
        .blocks = log_bytes / BLOCK_BYTES + 2 * stripes,
        .ring_bytes = (stripes + segments) * MENTION_BYTES_MAX + external_count * CLAIM_BYTES_MAX,
    };
}

static int mention(struct txn_plan *plan, const struct write *write, size_t stripe)
{
    const size_t count = BUFFER_COUNT(&plan->mentions, struct mention);
    struct mention *last = count ? &BUFFER_ITEMS(&plan->mentions, struct mention)[count - 1] : NULL;
    if (last && last->stripe == stripe && last->segment == write->plan.segment) {
        last->range.last = write->node.key;
        return 0;
    }
    const struct mention next = {write->plan.segment, key_range_of(write->node.key), stripe};
    return buffer_append(&plan->mentions, &next, sizeof(next));
}

/* Fills one stripe with the writes from *at on, and moves *at past them. */
static int fill_stripe(struct txn *txn, struct write **at)
{
    assert(*at && (*at)->plan.segment);
    struct txn_plan *plan = &txn->plan;
    const size_t number = BUFFER_COUNT(&plan->stripes, struct spilled);
    struct spilled spilled = {.transfer = NULL};
    struct write *end = *at;
    for (; end; end = write_next_change(end)) {
        const struct record record = write_record(end);
        if (spilled.stripe.bytes + record_bytes(&record) > STRIPE_BYTES_MAX)
            break;
        spilled.stripe.bytes += record_bytes(&record);
        if (mention(plan, end, number) < 0)
            return -ENOMEM;
    }
    if (buffer_reserve(&plan->stripes, sizeof(spilled)) < 0)
        return -ENOMEM;

    space_take(&txn->engine->ckpt.space, spilled.stripe.blocks, stripe_blocks(&spilled.stripe));
    spilled.transfer = stripe_transfer(&txn->engine->volume, &spilled.stripe);
    if (spilled.transfer) {
        struct encoder out = encoder_make(spilled.transfer->data, spilled.stripe.bytes);
        for (; *at != end; *at = write_next_change(*at)) {
            const struct record record = write_record(*at);
            record_encode(&out, &record);
        }
        assert(encoder_room(&out) == 0);
        stripe_seal(&spilled.stripe, spilled.transfer);
    }
    (void)buffer_append(&plan->stripes, &spilled, sizeof(spilled));
    return spilled.transfer ? 0 : -ENOMEM;
}

int spill_prepare(struct txn *txn)
{
    for (struct write *write = txn_first_change(txn); write;) {
        const int rc = fill_stripe(txn, &write);
        if (rc < 0)
            return rc;
    }
    return ckpt_reserve_spills(&txn->engine->ckpt,
                               BUFFER_COUNT(&txn->plan.stripes, struct spilled));
}

static void append_claims(struct wal *wal, const struct numbers *blocks)
{
    for (size_t i = 0; i < blocks->count;) {
        struct record claim = {.type = RECORD_CLAIM, .block = blocks->items[i]};
        while (i < blocks->count && blocks->items[i] == claim.block + claim.size &&
               claim.size < RECORD_CLAIM_BLOCKS_MAX) {
            claim.size++;
            i++;
        }
        wal_append(wal, &claim);
    }
}

static void forget(struct txn_plan *plan)
{
    buffer_free(&plan->stripes);
    buffer_free(&plan->mentions);
}

void spill_append(struct txn *txn)
{
    assert(txn->plan.spills && txn->plan.stripes.size > 0 && txn->plan.mentions.size > 0);
    struct engine *engine = txn->engine;
    struct txn_plan *plan = &txn->plan;
    const struct spilled *stripes = BUFFER_ITEMS(&plan->stripes, struct spilled);
    append_claims(&engine->wal, &plan->blocks);
    for (size_t i = 0; i < BUFFER_COUNT(&plan->mentions, struct mention); i++) {
        const struct mention *mention = &BUFFER_ITEMS(&plan->mentions, struct mention)[i];
        const struct stripe *stripe = &stripes[mention->stripe].stripe;
        uint8_t pointer[STRIPE_ENCODED_MAX];
        struct encoder out = encoder_make(pointer, sizeof(pointer));
        stripe_encode(&out, stripe);
        const struct record record = {.type = RECORD_SPILL,
                                      .key = mention->range.first,
                                      .last = mention->range.last,
                                      .bytes = pointer,
                                      .length = (uint32_t)(out.at - pointer)};
        const uint64_t position = wal_append(&engine->wal, &record).positions[0];
        store_chain(&engine->store, mention->segment, position);
        ckpt_add_spill(&engine->ckpt, position, stripe);
    }
    for (size_t i = 0; i < BUFFER_COUNT(&plan->stripes, struct spilled); i++)
        wal_add_payload(&engine->wal, stripes[i].transfer);
    forget(plan);
}

void spill_undo(struct txn *txn)
{
    for (size_t i = 0; i < BUFFER_COUNT(&txn->plan.stripes, struct spilled); i++) {
        const struct spilled *spilled = &BUFFER_ITEMS(&txn->plan.stripes, struct spilled)[i];
        space_untake(&txn->engine->ckpt.space, spilled->stripe.blocks,
                     stripe_blocks(&spilled->stripe));
        transfer_free(spilled->transfer);
    }
    forget(&txn->plan);
}
