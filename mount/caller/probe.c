#include "mount/caller/probe.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 300,
    THREADS_MAX = 64, /* a caller can make one wait for ever, on a file system of its own */
};

struct probe {
    struct probe_question question;
    struct watchdog watchdog;
    atomic_uint holders;
    atomic_int result;
    uint64_t answer;
};

static atomic_uint thread_count;

/* Stops short at a page that is not mapped. */
static ssize_t read_memory(const struct probe_question *question, void *bytes, size_t size)
{
    const struct iovec ours = {bytes, size};
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): it is another process's address */
    const struct iovec theirs = {(void *)(uintptr_t)question->address, size};
    return process_vm_readv(question->pid, &ours, 1, &theirs, 1, 0);
}

static int read_word(const struct probe_question *question, uint64_t *answer)
{
    union {
        uint32_t small;
        uint64_t large;
    } word = {.large = 0};
    const size_t size = question->size == sizeof(word.small) ? sizeof(word.small) : sizeof(word);
    if (read_memory(question, &word, size) != (ssize_t)size)
        return -ENODATA;
    *answer = size == sizeof(word.small) ? word.small : word.large;
    return 0;
}

static int open_start(const struct probe_question *question, const char *path)
{
    char link[PROC_PATH_BYTES];
    if (path[0] == '/' || question->dir_fd == AT_FDCWD)
        (void)snprintf(link, sizeof(link), "/proc/%d/%s", question->pid,
                       path[0] == '/' ? "root" : "cwd");
    else
        (void)snprintf(link, sizeof(link), "/proc/%d/fd/%d", question->pid, question->dir_fd);
    return open(link, O_PATH | O_CLOEXEC);
}

/* So that the answer tells the caller nothing that it could not see. The C library's setgroups
 * would change every thread. */
static bool act_as_caller(const struct probe_question *question)
{
    if (question->uid == geteuid())
        return true;
    (void)setfsgid(question->gid);
    (void)setfsuid(question->uid);
    return syscall(SYS_setgroups, 0, NULL) == 0 && (uint32_t)setfsuid((uid_t)-1) == question->uid;
}

static int follow_path(const struct probe_question *question, uint64_t *answer)
{
    char path[PATH_MAX];
    const ssize_t size = read_memory(question, path, sizeof(path));
    const int fd = size > 0 && memchr(path, '\0', (size_t)size) ? open_start(question, path) : -1;
    if (fd < 0)
        return -ENODATA;
    const int flags = AT_EMPTY_PATH | AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT |
                      (question->follows_link ? 0 : AT_SYMLINK_NOFOLLOW);
    struct statx found;
    *answer = act_as_caller(question) &&
              statx(fd, path + strspn(path, "/"), flags, STATX_INO, &found) == 0 &&
              makedev(found.stx_dev_major, found.stx_dev_minor) == question->device &&
              found.stx_ino == question->ino;
    (void)close(fd);
    return 0;
}

/* A line is "START-END MODES OFFSET MAJOR:MINOR INODE PATH". */
static bool has_writable_mapping(const char *process, const char *file)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%s/maps", process);
    FILE *maps = fopen(path, "re");
    if (!maps)
        return false;
    bool found = false;
    char *line = NULL;
    for (size_t capacity = 0; !found && getline(&line, &capacity, maps) > 0;) {
        const char *modes = strchr(line, ' ');
        found = modes && strstr(modes, file) && modes[2] == 'w' && modes[4] == 's';
    }
    free(line);
    (void)fclose(maps);
    return found;
}

static int search_mappings(const struct probe_question *question, uint64_t *answer)
{
    char file[PROC_PATH_BYTES];
    (void)snprintf(file, sizeof(file), " %02x:%02x %" PRIu64 " ", major(question->device),
                   minor(question->device), question->ino);
    DIR *processes = opendir("/proc");
    if (!processes)
        return -ENODATA;
    for (const struct dirent *entry; !*answer && (entry = readdir(processes));)
        *answer =
            strchr("123456789", entry->d_name[0]) && has_writable_mapping(entry->d_name, file);
    (void)closedir(processes);
    return 0;
}

static void *run(void *context)
{
    static int (*const ways[])(const struct probe_question *question, uint64_t *answer) = {
        [PROBE_WORD] = read_word, [PROBE_PATH] = follow_path, [PROBE_MAPPED] = search_mappings};
    struct probe *probe = context;
    watchdog_cover_thread(&probe->watchdog, STDERR_FILENO);
    atomic_store(&probe->result, ways[probe->question.kind](&probe->question, &probe->answer));
    probe_release(probe);
    atomic_fetch_sub(&thread_count, 1);
    return NULL;
}

struct probe *probe_start(const struct probe_question *question, const struct watchdog *watchdog)
{
    struct probe *probe = atomic_load(&thread_count) < THREADS_MAX ? malloc(sizeof(*probe)) : NULL;
    if (!probe)
        return NULL;
    *probe = (struct probe){*question, *watchdog, .holders = 2, .result = -EBUSY};
    atomic_fetch_add(&thread_count, 1);
    pthread_t thread;
    if (pthread_create(&thread, NULL, run, probe) == 0) {
        (void)pthread_detach(thread);
        return probe;
    }
    atomic_fetch_sub(&thread_count, 1);
    free(probe);
    return NULL;
}

int probe_answer(const struct probe *probe, uint64_t *answer)
{
    const int result = atomic_load(&probe->result);
    if (result == 0)
        *answer = probe->answer;
    return result;
}

void probe_release(struct probe *probe)
{
    if (probe && atomic_fetch_sub(&probe->holders, 1) == 1)
        free(probe);
}
