#include "mount/cache/announce.h"

#include "mount/cache/reach.h"
#include "mount/process/watchdog.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

enum {
    TRIES_MAX = 100, /* each of which another caller's lookup can foil */
};

struct announcer {
    struct events *events;
    struct cue *cue;
    struct reach reach;
};

static int result_of(int returned)
{
    return returned < 0 ? -errno : returned;
}

static int touch(int fd, uint32_t changes)
{
    static const struct timespec mtime[] = {{.tv_nsec = UTIME_OMIT}, {.tv_nsec = UTIME_NOW}};
    const int rc = changes & EVENT_MODIFY ? result_of(utimensat(fd, "", mtime, AT_EMPTY_PATH)) : 0;
    return rc == 0 && (changes & EVENT_ATTRIB) ? result_of(utimensat(fd, "", NULL, AT_EMPTY_PATH))
                                               : rc;
}

/* It is opened through /proc, since its name could be a device's by now. This thread has a table of
 * descriptors to itself. O_NONBLOCK does not wait for a lease. */
static int raise_changes(int path_fd, uint32_t changes)
{
    const int rc = touch(path_fd, changes);
    if (!(changes & EVENT_CLOSE_WRITE))
        return rc;
    char path[2 * REACH_NAME_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/thread-self/fd/%d", path_fd);
    const int fd = result_of(open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC));
    if (fd >= 0)
        watchdog_close_own(fd);
    return fd < 0 ? fd : rc;
}

/* ---- Names ---- */

struct call {
    const struct event *event;
    int dir_fds[EVENT_SIDES];
    const char *names[EVENT_SIDES];
};

static int move(const struct call *call)
{
    return result_of(renameat2(call->dir_fds[EVENT_FROM], call->names[EVENT_FROM],
                               call->dir_fds[EVENT_TO], call->names[EVENT_TO], RENAME_NOREPLACE));
}

/* The stand-in is written in the new file's place. Opening that for writing could fail an exec. */
static int write_stand_in(const struct call *call)
{
    const bool moves = call->event->kind == EVENT_MOVE;
    const enum event_side side = moves ? EVENT_FROM : EVENT_TO;
    const int flags = O_WRONLY | O_CLOEXEC | O_NOFOLLOW | (moves ? 0 : O_CREAT | O_EXCL);
    const int fd = result_of(openat(call->dir_fds[side], call->names[side], flags, S_IWUSR));
    if (fd < 0)
        return fd;
    const int rc = moves ? move(call) : 0;
    if (rc == 0)
        (void)touch(fd, call->event->changes);
    watchdog_close_own(fd);
    return rc;
}

static int make_call(const struct call *call)
{
    const struct event *event = call->event;
    const bool is_dir = S_ISDIR(event->mode);
    if (event->changes != 0)
        return write_stand_in(call);
    if (event->kind == EVENT_MOVE)
        return move(call);
    if (event->kind == EVENT_DELETE)
        return result_of(unlinkat(call->dir_fds[EVENT_FROM], call->names[EVENT_FROM],
                                  is_dir ? AT_REMOVEDIR : 0));
    const int dir_fd = call->dir_fds[EVENT_TO];
    return result_of(is_dir ? mkdirat(dir_fd, call->names[EVENT_TO], S_IRWXU)
                            : mknodat(dir_fd, call->names[EVENT_TO], S_IFREG | S_IWUSR, 0));
}

static void unpark(struct announcer *announcer, uint64_t ino)
{
    const int fd = ino != 0 ? reach_inode(&announcer->reach, ino) : -1;
    if (fd >= 0)
        watchdog_close_own(fd);
}

static void park_obstacle(struct announcer *announcer, uint64_t ino)
{
    _Atomic uint64_t *parked = &announcer->cue->parked[atomic_load(&announcer->cue->obstacle_side)];
    const uint64_t earlier = atomic_exchange(parked, 0);
    unpark(announcer, earlier != ino ? earlier : 0);
    const int fd = reach_hidden(&announcer->reach, ino);
    if (fd >= 0)
        watchdog_close_own(fd);
    if (fd >= 0 || fd == -ENOENT)
        atomic_store(parked, ino);
}

/* These mean that the kernel went by the true name, which it had cached. */
static bool is_foiled(int rc)
{
    return rc == -EAGAIN || rc == -ENOENT || rc == -EEXIST || rc == -EISDIR || rc == -ENOTDIR ||
           rc == -EBUSY || rc == -EINVAL || rc == -ESTALE;
}

static int call_with_stand_in(struct announcer *announcer, const struct call *call)
{
    struct cue *cue = announcer->cue;
    const struct event *event = call->event;
    int rc = -EAGAIN;
    for (uint32_t tries = 0; (is_foiled(rc) || rc == -EINTR) && tries < TRIES_MAX; tries++) {
        atomic_store(&cue->shown, false);
        atomic_store(&cue->event, event);
        if (event->dirs[EVENT_FROM] != 0)
            reach_expire(&announcer->reach, event->dirs[EVENT_FROM], call->names[EVENT_FROM]);
        rc = make_call(call);
        atomic_store(&cue->event, NULL);
        const uint64_t obstacle = atomic_exchange(&cue->obstacle, 0);
        if (obstacle != 0)
            park_obstacle(announcer, obstacle);
    }
    for (size_t side = 0; side < EVENT_SIDES; side++)
        unpark(announcer, atomic_exchange(&cue->parked[side], 0));
    return rc;
}

/* A directory that is out of reach becomes "elsewhere", so that the other end of a move still hears
 * of it. That is no failure if it has been removed and forgotten, and so has no watcher. */
static int raise_name(struct announcer *announcer, struct event *event)
{
    struct call call = {.event = event, .dir_fds = {-1, -1}, .names = {"", ""}};
    int rc = 0;
    for (enum event_side side = 0; side < EVENT_SIDES; side++) {
        if (!event_has_side(event, side))
            continue;
        const int fd = reach_directory(&announcer->reach, side, event->dirs[side]);
        if (fd < 0)
            event->dirs[side] = 0;
        if (fd < 0 && fd != -ENOENT)
            rc = fd;
        call.dir_fds[side] = fd < 0 ? announcer->reach.user_fd : fd;
        call.names[side] = events_name(announcer->events, event, side);
    }
    if (event->dirs[EVENT_FROM] == 0 && event->dirs[EVENT_TO] == 0)
        return rc;
    return call_with_stand_in(announcer, &call) ?: rc;
}

/* ---- Inodes ---- */

static int move_hidden(const struct reach *reach, uint64_t ino)
{
    char from[REACH_NAME_BYTES];
    char to[REACH_NAME_BYTES];
    return result_of(renameat2(reach->user_fd, reach_name(OWN_MOUNT_NAME_PREFIX, ino, from),
                               reach->user_fd, reach_name(EVENTS_MOVED_PREFIX, ino, to),
                               RENAME_NOREPLACE));
}

static int raise_self(struct announcer *announcer, const struct event *event)
{
    atomic_store(&announcer->cue->event, event);
    const int fd = reach_hidden(&announcer->reach, event->ino);
    int rc = fd < 0 ? fd : raise_changes(fd, event->changes);
    if (fd >= 0 && (event->changes & EVENT_MOVE_SELF))
        rc = move_hidden(&announcer->reach, event->ino) ?: rc;
    atomic_store(&announcer->cue->event, NULL);
    if (fd < 0)
        return fd == -ENOENT ? 0 : fd; /* the kernel has forgotten it */
    watchdog_close_own(fd);
    unpark(announcer, S_ISDIR(event->mode) ? event->ino : 0);
    return rc;
}

static int raise_change(struct announcer *announcer, const struct event *event)
{
    const int fd = reach_inode(&announcer->reach, event->ino);
    if (fd < 0) {
        const int rc = raise_self(announcer, event);
        return fd == -ENOENT || fd == -ENODATA ? rc : fd;
    }
    const int rc = raise_changes(fd, event->changes);
    watchdog_close_own(fd);
    return rc;
}

static int raise_event(struct announcer *announcer, struct event *event)
{
    if (event->kind == EVENT_CHANGE)
        return raise_change(announcer, event);
    return event->kind == EVENT_SELF ? raise_self(announcer, event) : raise_name(announcer, event);
}

void announce_all(struct events *events, struct own_calls *calls, int fuse_fd)
{
    struct announcer announcer = {.events = events, .cue = &events->cue};
    const size_t count = BUFFER_COUNT(&events->list, struct event);
    atomic_store(&events->cue.thread, gettid());
    const bool is_open = reach_open(&announcer.reach, &events->cue, calls, fuse_fd) == 0;
    events->failed = count;
    int rc = 0;
    for (size_t i = 0; is_open && rc != -ENOTCONN && i < count; i++) {
        rc = raise_event(&announcer, &BUFFER_ITEMS(&events->list, struct event)[i]);
        events->failed -= rc == 0;
    }
    reach_close(&announcer.reach);
    atomic_store(&events->cue.thread, 0);
}
