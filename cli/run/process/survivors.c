#include "cli/run/process/survivors.h"

#include "base/buffer.h"
#include "base/textfile.h"
#include "base/util.h"
#include "cli/run/process/descriptors.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 64,
    STAT_BYTES = 1024,
    FIELDS_TO_START_TIME = 20, /* from the name, in /proc/PID/stat */
};

static int list_processes(struct buffer *all)
{
    DIR *listing = opendir("/proc");
    if (!listing)
        return -errno;
    int result = 0;
    for (const struct dirent *entry; result == 0 && (entry = readdir(listing));) {
        const pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        struct process process;
        if (pid > 0 && process_read(pid, &process) == 0 && process.state != 'X')
            result = buffer_append(all, &process, sizeof(process));
    }
    (void)closedir(listing);
    return result;
}

static uint64_t age_of(pid_t pid)
{
    char text[STAT_BYTES];
    const char *field =
        textfile_read(text, sizeof(text), "/proc/%d/stat", pid) == 0 ? strrchr(text, ')') : NULL;
    for (int i = 0; field && i < FIELDS_TO_START_TIME; i++)
        field = strchr(field + 1, ' ');
    const uint64_t ticks = field ? strtoull(field, NULL, 10) : 0;
    struct timespec now;
    (void)clock_gettime(CLOCK_BOOTTIME, &now);
    return excess_u64((uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec,
                      ticks * (NS_PER_S / (uint64_t)sysconf(_SC_CLK_TCK)));
}

/* If the socket cannot be duplicated and asked, it counts as listening unless it is a standard
 * stream. */
static bool is_listening(void *pidfd, const struct descriptor *descriptor)
{
    if (!S_ISSOCK(descriptor->file.stx_mode))
        return false;
    const int fd = (int)syscall(SYS_pidfd_getfd, *(int *)pidfd, descriptor->number, 0);
    if (fd < 0)
        return descriptor->number > STDERR_FILENO && errno != ESRCH;
    int listening = 0;
    (void)getsockopt(fd, SOL_SOCKET, SO_ACCEPTCONN, &listening, &(socklen_t){sizeof(listening)});
    (void)close(fd);
    return listening;
}

/* A process that is exiting cannot be examined either, but it does not sleep. */
static bool is_agent(const struct process *process)
{
    int pidfd = (int)syscall(SYS_pidfd_open, process->pid, 0);
    const int result = descriptors_any(process->pid, is_listening, &pidfd);
    if (pidfd >= 0)
        (void)close(pidfd);
    return result > 0 || (result == -EACCES && process->state == 'S');
}

static void add_children(struct survivors *survivors, const struct buffer *all, pid_t parent,
                         bool agent)
{
    const size_t count = BUFFER_COUNT(all, struct process);
    for (size_t i = 0; i < count && survivors->count < count; i++) {
        const struct process *process = &BUFFER_ITEMS(all, struct process)[i];
        if (process->parent == parent)
            survivors->items[survivors->count++] =
                (struct survivor){*process, age_of(process->pid), agent || is_agent(process)};
    }
}

int survivors_list(pid_t keeper, struct survivors *survivors)
{
    *survivors = (struct survivors){0};
    struct buffer all = {0};
    int result = list_processes(&all);
    if (result == 0) {
        survivors->items = calloc(BUFFER_COUNT(&all, struct process) + 1, sizeof(struct survivor));
        result = survivors->items ? 0 : -ENOMEM;
    }
    if (result == 0)
        add_children(survivors, &all, keeper, false);
    for (size_t i = 0; result == 0 && i < survivors->count; i++)
        add_children(survivors, &all, survivors->items[i].process.pid, survivors->items[i].agent);
    buffer_free(&all);
    return result;
}

struct search {
    pid_t pid;
    const struct layout *layout;
    struct timespec since;
};

/* A descriptor that the command inherited lies on one of our own mounts, outside the view. */
static bool is_changed_file(void *context, const struct descriptor *descriptor)
{
    const struct search *search = context;
    if (descriptor->access == O_RDONLY || descriptor->device != search->layout->device ||
        !S_ISREG(descriptor->file.stx_mode))
        return false;
    for (size_t i = 0; i < search->layout->count; i++)
        if (search->layout->layers[i].mount_id == descriptor->file.stx_mnt_id)
            return false;
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/fd/%d", search->pid, descriptor->number);
    struct stat file;
    if (stat(path, &file) < 0 || file.st_nlink == 0)
        return false;
    return file.st_ctim.tv_sec != search->since.tv_sec
               ? file.st_ctim.tv_sec > search->since.tv_sec
               : file.st_ctim.tv_nsec >= search->since.tv_nsec;
}

/* A write through a mapping cannot be seen, so every writable mapping of the view counts. */
static bool maps_store(pid_t pid, dev_t store)
{
    char path[PROC_PATH_BYTES];
    char device[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/maps", pid);
    (void)snprintf(device, sizeof(device), "%02x:%02x", major(store), minor(store));
    FILE *maps = fopen(path, "re");
    if (!maps)
        return false;
    bool found = false;
    char modes[5];
    char mapped[16];
    while (!found && fscanf(maps, "%*s %4s %*s %15s%*[^\n]", modes, mapped) == 2)
        found = modes[1] == 'w' && modes[3] == 's' && strcmp(mapped, device) == 0;
    (void)fclose(maps);
    return found;
}

bool survivor_writes_to_view(const struct survivor *survivor, const struct layout *layout,
                             struct timespec since)
{
    struct search search = {survivor->process.pid, layout, since};
    return descriptors_any(search.pid, is_changed_file, &search) > 0 ||
           maps_store(search.pid, layout->device);
}
