#include "repl/membership/enrol.h"

#include "base/random.h"
#include "repl/consensus/hard_state.h"
#include "repl/log/config.h"

#include <errno.h>
#include <raft.h>
#include <stdio.h>

static int found(const struct hard_state *hard_state, const struct super *super,
                 struct applied_state *applied)
{
    struct raft_configuration members;
    raft_configuration_init(&members);
    *applied = (struct applied_state){.last = {super->totals.seq, 1, {.index = super->totals.seq}},
                                      .name_seed = super->name_seed};
    const int rc =
        raft_configuration_add(&members, hard_state->id, hard_state->address, RAFT_VOTER) == 0
            ? config_make(&members, &applied->last.config)
            : -ENOMEM;
    raft_configuration_close(&members);
    return rc;
}

int repl_enrol(struct volume *volume, const struct super *latest, const struct enrolment *enrolment)
{
    struct super super = *latest;
    assert(super.log_start == super.log_indexed);
    struct random random = {enrolment->seed};
    struct hard_state hard_state = {.id = random_next(&random) >> 1 | 1,
                                    .joining = enrolment->peer != NULL};
    memcpy(hard_state.key, enrolment->key, sizeof(hard_state.key));
    (void)snprintf(hard_state.address, sizeof(hard_state.address), "%s", enrolment->address);
    (void)snprintf(hard_state.peer, sizeof(hard_state.peer), "%s",
                   hard_state.joining ? enrolment->peer : "");

    struct applied_state applied = {.gap_count = 1, .gaps = {{KEY_RANGE_ALL, 0}}};
    int rc = 0;
    if (!hard_state.joining) {
        hard_state.cluster = random_next(&random) | 1;
        hard_state.term = 1;
        rc = found(&hard_state, &super, &applied);
    }
    /* Both places, in case an interrupted attempt has left a hard state in one. */
    for (hard_state.serial = 0; rc == 0 && hard_state.serial < 2; hard_state.serial++)
        rc = hard_state_write(volume, &hard_state);

    super.generation++;
    if (hard_state.joining) /* it keeps none of its items, and takes the format of its cluster */
        super.incompat &= ~SUPER_INCOMPAT_NEWEST;
    super.ro_compat |= SUPER_RO_COMPAT_CLUSTER;
    super.raft_meta_length = applied_encode(&applied, super.totals.objects, super.raft_meta);
    return rc < 0 ? rc : super_write(volume, &super);
}
