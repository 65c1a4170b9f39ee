#include "mount/upcall/stand_in.h"

#include "mount/cache/reach.h"
#include "mount/upcall/reply.h"
#include "mount/upcall/transact.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

/* In `phase`. */
enum {
    ANSWER_IS_TRUE,
    ANSWER_IS_MADE_UP
};

static int attempt_nothing(struct upcall *upcall)
{
    (void)upcall;
    return -EINTR;
}

static const struct upcall_type REFUSED = {.attempt = attempt_nothing};

static struct events *events_of(const struct upcall *upcall)
{
    struct events *events = cache_announcing(&upcall->server->cache);
    assert(events);
    return events;
}

static const struct event *cued(const struct upcall *upcall)
{
    return atomic_load(&events_of(upcall)->cue.event);
}

static enum event_side side_of(const struct upcall *upcall)
{
    const uint64_t dir = upcall->target.kind == NODE_USER ? 0 : upcall->node;
    return events_cued_side(events_of(upcall), dir, upcall->request.op.name);
}

static void make_up(struct upcall *upcall, uint32_t mode, uint32_t links, uint64_t size)
{
    upcall->phase = ANSWER_IS_MADE_UP;
    upcall->request.answer.inode = (struct inode){.ino = upcall->target.ino,
                                                  .mode = (mode & S_IFMT) | S_IRWXU,
                                                  .uid = upcall->server->uid,
                                                  .gid = getegid(),
                                                  .links = links,
                                                  .size = size};
}

/* A replica deletes an inode when its primary does, though a watcher still has to hear of that. */
static int attempt_load(struct upcall *upcall)
{
    const enum node_kind kind = upcall->target.kind;
    if (kind != NODE_INODE) {
        make_up(upcall, kind == NODE_STAND_IN_DIR ? S_IFDIR : S_IFREG, 1, 0);
        return 0;
    }
    const int rc = upcall_run(upcall, upcall_load);
    const struct event *event = cued(upcall);
    if (rc != -E_NO_INODE)
        return rc;
    if (nodes_flags(&upcall->server->cache.nodes, upcall->target.ino) & NODE_IS_DIRECTORY) {
        make_up(upcall, S_IFDIR, 0, 0);
        return 0;
    }
    if (!event || event->ino != upcall->target.ino || !(event->changes & EVENT_DELETE_SELF))
        return -ENOENT;
    make_up(upcall, event->mode, 0, event->size);
    return 0;
}

static void reply_attributes(struct upcall *upcall)
{
    struct stat stat;
    reply_fill_stat(&upcall->request.answer.inode, &stat);
    if (upcall->phase == ANSWER_IS_MADE_UP)
        (void)fuse_reply_attr(upcall->req, &stat, 0);
    else
        reply_with_attr(upcall);
}

static int show_stand_in(struct upcall *upcall)
{
    const struct event *event = cued(upcall);
    if (!event)
        return -EINTR;
    upcall->target = (struct target){
        .ino = event->serial, .kind = S_ISDIR(event->mode) ? NODE_STAND_IN_DIR : NODE_STAND_IN};
    return attempt_load(upcall);
}

/* EINTR is one of two errors on which the kernel keeps what it has under the name. */
static int check_obstacle(struct upcall *upcall, const struct fs_call *call)
{
    struct nodes *nodes = &upcall->server->cache.nodes;
    struct cue *cue = &events_of(upcall)->cue;
    const enum event_side side = side_of(upcall);
    if (side == EVENT_SIDES)
        return -EINTR;
    struct dir_entry truth;
    const int rc = dir_find(call, upcall->node, name_of(upcall->request.op.name), &truth);
    if (rc < 0 || !S_ISDIR(truth.type) || !nodes_knows(nodes, truth.ino))
        return rc;
    if (atomic_load(&cue->parked[side]) == truth.ino &&
        (nodes_flags(nodes, truth.ino) & NODE_IS_UNSOUGHT))
        return 0;
    nodes_mark(nodes, truth.ino, NODE_IS_UNSOUGHT, 0);
    atomic_store(&cue->obstacle_side, side);
    atomic_store(&cue->obstacle, truth.ino);
    return -EINTR;
}

static int attempt_old_name(struct upcall *upcall)
{
    const int rc = upcall->target.kind == NODE_INODE ? upcall_run(upcall, check_obstacle) : 0;
    if (rc < 0 || side_of(upcall) == EVENT_TO)
        return rc < 0 ? rc : -ENOENT;
    atomic_store(&events_of(upcall)->cue.shown, true);
    return show_stand_in(upcall);
}

/* The hidden names would keep it alive. A directory that lives is walked to instead. */
static int drop_hidden_names(const struct upcall *upcall)
{
    static const char *const prefixes[] = {OWN_MOUNT_NAME_PREFIX, EVENTS_MOVED_PREFIX};
    const struct inode *inode = &upcall->request.answer.inode;
    if (S_ISDIR(inode->mode) && inode->links > 0)
        return 0;
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(prefixes); i++) {
        char name[REACH_NAME_BYTES];
        rc = inval_drop_name_too(&upcall->server->cache.invals, upcall->node,
                                 name_of(reach_name(prefixes[i], inode->ino, name)));
    }
    return rc;
}

static bool is_hidden_name(const struct upcall *upcall)
{
    return upcall->target.kind == NODE_USER &&
           strncmp(upcall->request.op.name, OWN_MOUNT_NAME_PREFIX, strlen(OWN_MOUNT_NAME_PREFIX)) ==
               0;
}

static int attempt_hidden_name(struct upcall *upcall)
{
    const uint64_t ino =
        strtoull(upcall->request.op.name + strlen(OWN_MOUNT_NAME_PREFIX), NULL, 10);
    if (ino <= INODE_ROOT || !nodes_knows(&upcall->server->cache.nodes, ino))
        return -ENOENT;
    upcall->target = (struct target){.ino = ino};
    const int rc = attempt_load(upcall);
    return rc < 0 ? rc : drop_hidden_names(upcall);
}

static void reply_made_up(struct upcall *upcall)
{
    struct nodes *nodes = &upcall->server->cache.nodes;
    struct fuse_entry_param entry = {.ino = nodes_remember(nodes, &upcall->target)};
    entry.generation = reply_generation(upcall->server, entry.ino, &upcall->request.answer.inode);
    reply_fill_stat(&upcall->request.answer.inode, &entry.attr);
    const bool opens = (upcall->file.flags & O_ACCMODE) == O_WRONLY;
    if (entry.ino == 0)
        (void)fuse_reply_err(upcall->req, ENOMEM);
    else if ((opens ? fuse_reply_create(upcall->req, &entry, &(struct fuse_file_info){0})
                    : fuse_reply_entry(upcall->req, &entry)) < 0)
        nodes_forget(nodes, entry.ino, 1);
}

/* Parking a directory is no lookup in the sense of rule 4. */
static void reply_hidden_name(struct upcall *upcall)
{
    struct nodes *nodes = &upcall->server->cache.nodes;
    const uint32_t unsought = nodes_flags(nodes, upcall->target.ino) & NODE_IS_UNSOUGHT;
    if (upcall->phase == ANSWER_IS_MADE_UP)
        reply_made_up(upcall);
    else
        reply_entry(upcall, &upcall->target, 0, NULL);
    nodes_mark(nodes, upcall->target.ino, unsought, 0);
}

static int attempt_make(struct upcall *upcall)
{
    return side_of(upcall) == EVENT_TO ? show_stand_in(upcall) : -EPERM;
}

static int attempt_remove_or_move(struct upcall *upcall)
{
    const bool has_stand_in =
        side_of(upcall) == EVENT_FROM && atomic_load(&events_of(upcall)->cue.shown);
    return has_stand_in || is_hidden_name(upcall) ? 0 : -EAGAIN;
}

bool stand_in_is_caller(const struct upcall *upcall)
{
    const struct events *events = cache_announcing(&upcall->server->cache);
    const pid_t pid = upcall->request.who.pid;
    return events && pid > 0 && atomic_load(&events->cue.thread) == pid;
}

/* Rule 5. The next job will walk to where the directory is now. */
static bool hands_over_vacating(const struct upcall *upcall)
{
    struct cache *cache = &upcall->server->cache;
    const uint64_t ino = cache->invals.next
                             ? events_take_vacating(&cache->invals.next->events, upcall->node,
                                                    upcall->request.op.name)
                             : 0;
    if (ino != 0)
        atomic_store(&events_of(upcall)->cue.obstacle, ino);
    return ino != 0;
}

static const struct upcall_type *choose_lookup(const struct upcall *upcall)
{
    static const struct upcall_type old = {.attempt = attempt_old_name, .reply = reply_made_up};
    static const struct upcall_type hidden = {.attempt = attempt_hidden_name,
                                              .reply = reply_hidden_name};
    if (is_hidden_name(upcall))
        return &hidden;
    if (hands_over_vacating(upcall))
        return &REFUSED;
    return side_of(upcall) != EVENT_SIDES ? &old : upcall->type;
}

/* Once the connection is aborted, the thread goes on without its answer. A call that it has so left
 * behind must not be taken for a plain one. */
static bool is_left_behind(const struct upcall *upcall)
{
    const struct cache *cache = &upcall->server->cache;
    const enum fs_opcode code = upcall->request.op.code;
    if (upcall->is_announcement)
        return true;
    return (code == FS_MAKE || code == FS_REMOVE || code == FS_RENAME) && cache_announcing(cache) &&
           caller_is_daemon(upcall->request.who.pid);
}

const struct upcall_type *stand_in_choose_type(struct upcall *upcall)
{
    static const struct upcall_type load = {.attempt = attempt_load, .reply = reply_attributes};
    static const struct upcall_type make = {.attempt = attempt_make, .reply = reply_made_up};
    static const struct upcall_type remove_or_move = {.attempt = attempt_remove_or_move};
    if (!stand_in_is_caller(upcall))
        return is_left_behind(upcall) ? &REFUSED : upcall->type;
    upcall->is_announcement = true;
    const enum node_kind kind = upcall->target.kind;
    switch (upcall->request.op.code) {
    case FS_LOOKUP:
        return choose_lookup(upcall);
    case FS_GET_ATTRIBUTES:
    case FS_SET_ATTRIBUTES:
        return kind == NODE_INODE || kind == NODE_STAND_IN || kind == NODE_STAND_IN_DIR
                   ? &load
                   : upcall->type;
    case FS_MAKE:
        return kind == NODE_USER ? upcall->type : &make; /* the writer */
    case FS_REMOVE:
    case FS_RENAME:
        return &remove_or_move;
    default:
        return upcall->type;
    }
}
