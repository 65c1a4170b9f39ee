/* Making a store a member: a ballot, and then a superblock that says so. */
#include "repl/member.h"

#include <errno.h>
#include <stdio.h>

static int found(const struct ballot *ballot, const struct super *super, struct standing *standing)
{
    struct raft_configuration members;
    raft_configuration_init(&members);
    *standing = (struct standing){.mark = {super->totals.seq, 1, {.index = super->totals.seq}},
                                  .name_seed = super->name_seed};
    const int rc = raft_configuration_add(&members, ballot->id, ballot->address, RAFT_VOTER) == 0
                       ? roster_make(&members, &standing->mark.roster)
                       : -ENOMEM;
    raft_configuration_close(&members);
    return rc;
}

int repl_enrol(struct volume *volume, struct super *super, const struct enrolment *enrolment)
{
    assert(super->log_start == super->log_indexed);
    struct random random = {enrolment->seed};
    struct ballot ballot = {.id = random_next(&random) >> 1 | 1,
                            .joining = enrolment->peer != NULL};
    memcpy(ballot.key, enrolment->key, sizeof(ballot.key));
    (void)snprintf(ballot.address, sizeof(ballot.address), "%s", enrolment->address);
    (void)snprintf(ballot.peer, sizeof(ballot.peer), "%s", ballot.joining ? enrolment->peer : "");

    struct standing standing = {.gap_count = 1, .gaps = {{KEY_RANGE_ALL, 0}}};
    int rc = 0;
    if (!ballot.joining) {
        ballot.cluster = random_next(&random) | 1;
        ballot.term = 1;
        rc = found(&ballot, super, &standing);
    }
    /* Both places, in case an interrupted attempt has left a ballot in one. */
    for (ballot.serial = 0; rc == 0 && ballot.serial < 2; ballot.serial++)
        rc = ballot_write(volume, &ballot);

    super->generation++;
    super->ro_compat |= SUPER_RO_COMPAT_CLUSTER;
    super->raft_meta_length = standing_encode(&standing, super->totals.objects, super->raft_meta);
    return rc < 0 ? rc : super_write(volume, super);
}
