#include "cli/run/locks/foreign.h"

#include "base/process.h"
#include "base/textfile.h"
#include "cli/run/locks/holder.h"

#include <assert.h>
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    FDINFO_BYTES = 512 /* as far as its first lock */
};

static bool has_lock_through(pid_t pid, int fd, uint64_t ino)
{
    static const char key[] = "\nlock:";
    char text[FDINFO_BYTES];
    struct filelock_record record;
    const int rc = textfile_read(text, sizeof(text), "/proc/%d/fdinfo/%d", pid, fd);
    const char *line = rc == 0 ? strstr(text, key) : NULL;
    return line && filelock_parse(line + strlen(key), &record) && record.ino == ino;
}

/* The command's inherited descriptors are ours too, and their locks outlive it. */
static bool is_held_through_us(const struct locked_file *file)
{
    DIR *descriptors = opendir("/proc/self/fdinfo");
    bool found = false;
    for (const struct dirent *entry; descriptors && !found && (entry = readdir(descriptors));) {
        const int fd = (int)strtol(entry->d_name, NULL, 10);
        found = fd != file->real.fd && fd != file->real.writer_fd &&
                has_lock_through(getpid(), fd, file->ino);
    }
    if (descriptors)
        (void)closedir(descriptors);
    return found;
}

static bool is_held_in_run(const struct locked_file *file, struct filelock lock)
{
    for (const struct idmap_slot *slot = NULL; (slot = idmap_next(&file->askers, slot));) {
        if (has_lock_through((pid_t)slot->id, (int)slot->number, file->ino))
            return true;
    }
    const pid_t holder = holder_find(file->real.fd, lock);
    return (holder > 0 && idmap_find(&file->askers, (uint64_t)holder)) || is_held_through_us(file);
}

static int add_asker(struct locked_file *file, const struct intercepted *call)
{
    struct process process = {.pid = call->thread};
    (void)process_read(call->thread, &process);
    struct idmap_slot *slot = idmap_ensure(&file->askers, (uint64_t)process.pid);
    if (slot)
        slot->number = call->arguments[0];
    return slot ? 0 : -ENOMEM;
}

int foreign_try(struct locked_file *file, const struct lock_call *call, struct filelock *missing)
{
    assert(file->is_foreign);
    int rc = real_file_try(&file->real, call->lock, missing);
    real_file_release_all(&file->real);
    if (rc == -EAGAIN && !is_held_in_run(file, *missing) &&
        !has_lock_through(call->call.thread, (int)call->call.arguments[0], file->ino))
        return rc;
    if (rc == -EAGAIN || rc == 0)
        rc = add_asker(file, &call->call);
    struct rangeset *asked =
        call->lock.mode == FILELOCK_SHARED ? &file->was_shared : &file->was_exclusive;
    return rc < 0 ? rc : rangeset_add(asked, call->lock.range);
}

int foreign_retake(struct locked_file *file, struct filelock lock, struct filelock *missing)
{
    assert(file->is_foreign);
    const int rc = real_file_try(&file->real, lock, missing);
    return rc == -EAGAIN && is_held_in_run(file, *missing) ? 0 : rc;
}
