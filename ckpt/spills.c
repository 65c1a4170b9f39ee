#include "ckpt/spills.h"

int ckpt_reserve_spills(struct ckpt *ckpt, size_t count)
{
    return buffer_reserve(&ckpt->spills, count * sizeof(struct spill));
}

void ckpt_add_spill(struct ckpt *ckpt, uint64_t position, const struct stripe *stripe)
{
    const size_t count = BUFFER_COUNT(&ckpt->spills, struct spill);
    struct spill *last = count > 0 ? &BUFFER_ITEMS(&ckpt->spills, struct spill)[count - 1] : NULL;
    if (last && last->stripe.blocks[0] == stripe->blocks[0]) {
        last->position = position;
        return;
    }
    (void)buffer_append(&ckpt->spills, &(struct spill){position, *stripe}, sizeof(*last));
    ckpt->spilled_blocks += stripe_blocks(stripe);
}
