#include "mount/view/runs.h"

#include "base/process.h"
#include "mount/caller/caller.h"

#include <errno.h>
#include <stdlib.h>

enum {
    ANCESTORS_MAX = 1024
};

/* How long a pid is taken to mean the same process. */
#define TRUST_NS (100 * NS_PER_MS)

struct output {
    uint64_t ino; /* 0: its writes are no longer excused */
    pid_t origin; /* its own writers are this process and its descendants */
    pid_t writer; /* the last thread that was found to be one */
    uint64_t writer_ns;
};

struct run {
    struct txn *txn;
    pid_t pid;
    uint64_t changes;
    bool sealed;
    bool in_review;
    struct idmap traced;  /* pid: when it and its ancestors were last noted */
    struct idmap writers; /* inner pid: when it or a descendant last changed the view */
    struct idmap groups;  /* gid + 1 */
    uint32_t output_count;
    struct output outputs[PRIVATE_OUTPUTS_MAX];
    LIST_ENTRY(run) link; /* in views.with_outputs, if it has any */
};

static uint64_t now_of(const struct run *run)
{
    return engine_now_ns(txn_engine(run->txn));
}

static int note_writer(struct run *run, pid_t pid)
{
    const uint64_t now_ns = now_of(run);
    if (!caller_is_in_proc(pid))
        return 0;
    for (uint32_t depth = 0; pid > 0 && pid != run->pid && depth < ANCESTORS_MAX; depth++) {
        struct idmap_slot *traced = idmap_ensure(&run->traced, (uint64_t)pid);
        if (!traced)
            return -ENOMEM;
        struct process process;
        if ((traced->number != 0 && now_ns - traced->number < TRUST_NS) ||
            process_read(pid, &process) < 0 || process.inner_pid <= 0)
            return 0;
        traced->number = now_ns;
        struct idmap_slot *writer = idmap_ensure(&run->writers, (uint64_t)process.inner_pid);
        if (!writer)
            return -ENOMEM;
        writer->number = now_ns;
        pid = process.parent;
    }
    return 0;
}

bool run_has_output(const struct run *run, uint64_t ino)
{
    for (uint32_t i = 0; run && i < run->output_count; i++) {
        if (run->outputs[i].ino == ino)
            return true;
    }
    return false;
}

static int stop_excusing(struct run *run, uint64_t ino)
{
    for (uint32_t i = 0; i < run->output_count; i++)
        if (run->outputs[i].ino == ino)
            run->outputs[i].ino = 0;
    txn_unexcuse(run->txn, ino);
    return 0;
}

/* Other changes to the inode are merged with the output's size. Removing a file after reading it
 * would lose the output that the transaction has not seen. */
static int on_own_inode(void *context, const struct inode *before, const struct inode *after)
{
    struct run *run = context;
    if (!before)
        return 0;
    const struct key_range data = {key_make(before->ino, KEY_DATA, 0),
                                   key_make(before->ino, KEY_DATA, UINT64_MAX)};
    const bool mergeable = after && after->size == before->size &&
                           after->generation == before->generation &&
                           (after->links > 0 || !txn_has_read(run->txn, data));
    return mergeable ? 0 : stop_excusing(run, before->ino);
}

static int on_own_block(void *run, uint64_t ino, uint64_t block, const struct txn_change *change)
{
    (void)block;
    (void)change;
    return stop_excusing(run, ino);
}

static int note_group(struct run *run, const struct inode *inode)
{
    return inode->ino == 0 || idmap_ensure(&run->groups, (uint64_t)inode->gid + 1) ? 0 : -ENOMEM;
}

/* A job whose changes are still in a nested transaction is as unfinished as any other. */
int run_note_nested_step(struct run *run, const struct run_step *step, bool has_written)
{
    const int rc = run ? note_group(run, step->inode) : 0;
    if (rc < 0 || !run || !has_written || step->written_back)
        return rc;
    run->changes++;
    return note_writer(run, step->pid);
}

int run_note_step(struct run *run, const struct run_step *step, int result)
{
    if (!run || result < 0)
        return result;
    if (note_group(run, step->inode) < 0)
        return -ENOMEM;
    if (!txn_step_has_written(run->txn))
        return result;
    /* The kernel writes mapped pages back for nobody, and the commit itself asks for that. */
    if (run->sealed && !step->written_back)
        return -E_TXN_OVER;
    run->changes += !step->written_back;
    int rc = note_writer(run, step->pid);
    struct fs_observer observer = {.inode = on_own_inode, .block = on_own_block, .context = run};
    if (rc == 0 && run->output_count > 0)
        rc = txn_each_change(run->txn, TXN_IN_STEP, changes_observe, &observer);
    return rc < 0 ? rc : result;
}

static bool descends_from(pid_t pid, pid_t origin)
{
    struct process process;
    if (!caller_is_in_proc(pid))
        return pid > 0 && pid == origin;
    for (uint32_t depth = 0; pid > 0 && depth < ANCESTORS_MAX; depth++, pid = process.parent) {
        if (process_read(pid, &process) < 0)
            return false;
        if (process.pid == origin)
            return true;
    }
    return false;
}

static bool is_own_writer(struct output *output, pid_t pid, uint64_t now_ns)
{
    if (pid > 0 && pid == output->writer && now_ns - output->writer_ns < TRUST_NS)
        return true;
    if (!descends_from(pid, output->origin))
        return false;
    output->writer = pid;
    output->writer_ns = now_ns;
    return true;
}

static int on_plain_inode(void *context, const struct inode *before, const struct inode *after)
{
    const struct run_watch *watch = context;
    if (!before || !after || !S_ISREG(after->mode) || before->mode != after->mode ||
        before->uid != after->uid || before->gid != after->gid || before->links != after->links ||
        before->xattr_bytes != after->xattr_bytes)
        return 0;
    struct run *run;
    LIST_FOREACH(run, watch->runs, link)
    {
        for (struct output *output = run->outputs; output < run->outputs + run->output_count;
             output++)
            if (output->ino == after->ino && txn_parent(run->txn) == watch->parent &&
                is_own_writer(output, watch->pid, now_of(run)))
                txn_excuse_next_commit(run->txn, after->ino);
    }
    return 0;
}

struct fs_observer *runs_watch(struct run_watch *watch, const struct run_list *runs,
                               const struct txn *parent, pid_t pid)
{
    if (LIST_EMPTY(runs))
        return NULL;
    *watch = (struct run_watch){{.inode = on_plain_inode, .context = watch}, runs, parent, pid};
    return &watch->observer;
}

void run_free(struct run *run)
{
    if (!run)
        return;
    if (run->output_count > 0)
        LIST_REMOVE(run, link);
    idmap_free(&run->traced);
    idmap_free(&run->writers);
    idmap_free(&run->groups);
    free(run);
}

struct run *run_new(struct run_list *with_outputs, struct txn *txn, pid_t pid,
                    const struct private_ioc_follow *follow)
{
    assert(follow->output_count <= PRIVATE_OUTPUTS_MAX);
    struct run *run = malloc(sizeof(*run));
    if (!run)
        return NULL;
    *run = (struct run){.txn = txn, .pid = pid, .output_count = (uint32_t)follow->output_count};
    for (uint32_t i = 0; i < run->output_count; i++) {
        const pid_t origin = (pid_t)follow->outputs[i].pid;
        run->outputs[i] =
            (struct output){.ino = follow->outputs[i].ino, .origin = origin ? origin : pid};
    }
    if (run->output_count > 0)
        LIST_INSERT_HEAD(with_outputs, run, link);
    /* Output that was written before now has not been excused. */
    if (run->output_count > 0 && !txn_error(txn) && txn_write_count(txn) == 0)
        txn_advance(txn);
    return run;
}

void run_tell_activity(const struct run *run, struct private_ioc_activity *activity)
{
    const struct idmap_slot *writer = idmap_find(&run->writers, activity->inner_pid);
    activity->changes = run->changes;
    activity->idle_ns = writer ? now_of(run) - writer->number : UINT64_MAX;
}

int run_seal(struct run *run, uint64_t changes)
{
    if (run->changes != changes)
        return -EAGAIN;
    run->sealed = true;
    return 0;
}

void run_start_review(struct run *run)
{
    run->sealed = true;
    run->in_review = true;
}

bool run_is_in_review(const struct run *run)
{
    return run && run->in_review;
}

bool run_has_met_group(const struct run *run, uint64_t gid)
{
    return gid < UINT32_MAX && idmap_find(&run->groups, gid + 1);
}
