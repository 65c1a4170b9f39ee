#include "cli/run/process/output.h"

#include "base/monotonic.h"
#include "base/process.h"
#include "base/textfile.h"
#include "cli/run/process/descriptors.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    PIPES_MAX = 16,
    CHILDREN_BYTES = 16384,
    START_PAUSE_US = 500,
};

/* For the readers of the pipeline, which start when we do, to open their files. */
#define START_NS (100 * NS_PER_MS)

struct search {
    dev_t store;
    struct private_ioc_follow *found;
    pid_t holder; /* of the descriptors being visited; 0 for ourselves */
    struct descriptor pipes[PIPES_MAX];
    size_t pipe_count;
    uint64_t deadline_ns;
};

static bool carries_output(const struct search *search, pid_t pid, int number)
{
    struct descriptor other = {0};
    if (descriptor_read(pid, number, &other) < 0)
        return false;
    for (size_t i = 0; i < search->pipe_count; i++)
        if (search->pipes[i].device == other.device &&
            search->pipes[i].file.stx_ino == other.file.stx_ino)
            return true;
    return false;
}

/* A reader that has a file open for reading too, as a database does, is doing more than logging. */
static bool consider(void *context, const struct descriptor *descriptor)
{
    struct search *search = context;
    struct private_ioc_follow *found = search->found;
    const bool standard =
        descriptor->number == STDOUT_FILENO || descriptor->number == STDERR_FILENO;
    if (descriptor->access == O_RDONLY || (descriptor->access == O_RDWR && !standard))
        return false;
    if (S_ISFIFO(descriptor->file.stx_mode) && standard && search->pipe_count < PIPES_MAX)
        search->pipes[search->pipe_count++] = *descriptor;
    if (S_ISREG(descriptor->file.stx_mode) && descriptor->device == search->store &&
        found->output_count < PRIVATE_OUTPUTS_MAX)
        found->outputs[found->output_count++] =
            (struct private_output){descriptor->file.stx_ino, (uint64_t)search->holder};
    return false;
}

static bool is_busy(pid_t pid)
{
    struct process process;
    char wait[32];
    return process_read(pid, &process) == 0 &&
           (process.state == 'R' || process.state == 'D' ||
            (textfile_read(wait, sizeof(wait), "/proc/%d/wchan", pid) == 0 &&
             strcmp(wait, "request_wait_answer") == 0 /* from a FUSE daemon */));
}

/* Children are listed oldest first, which is the order of a pipeline. */
static void search_children(struct search *search, pid_t parent)
{
    char children[CHILDREN_BYTES];
    if (textfile_read(children, sizeof(children), "/proc/%d/task/%d/children", parent, parent) < 0)
        return;
    char *rest = children;
    for (pid_t pid; (pid = (pid_t)strtol(rest, &rest, 10)) > 0;) {
        if (pid == getpid() || !carries_output(search, pid, STDIN_FILENO))
            continue;
        while (is_busy(pid) && monotonic_ns() < search->deadline_ns)
            (void)usleep(START_PAUSE_US);
        search->holder = pid;
        (void)descriptors_any(pid, consider, search);
    }
}

void outputs_find(dev_t store, struct private_ioc_follow *found)
{
    *found = (struct private_ioc_follow){0};
    struct search search = {store, found, .deadline_ns = monotonic_ns() + START_NS};
    for (int number = STDOUT_FILENO; number <= STDERR_FILENO; number++) {
        struct descriptor own = {0};
        if (descriptor_read(getpid(), number, &own) == 0)
            consider(&search, &own);
    }
    /* The pipeline was made by the first ancestor that does not write to it. */
    struct process process;
    for (pid_t pid = getpid(); search.pipe_count > 0 && pid > 0; pid = process.parent) {
        const bool writes = carries_output(&search, pid, STDOUT_FILENO) ||
                            carries_output(&search, pid, STDERR_FILENO);
        search_children(&search, pid);
        if (!writes || process_read(pid, &process) < 0)
            break;
    }
}

bool outputs_include(const struct private_ioc_follow *found, const char *dir, const char *path)
{
    char whole[PATH_MAX];
    struct stat file;
    if (found->output_count == 0 ||
        snprintf(whole, sizeof(whole), "%s/%s", dir, path) >= PATH_MAX || lstat(whole, &file) < 0)
        return false;
    for (uint64_t i = 0; i < found->output_count; i++)
        if (found->outputs[i].ino == file.st_ino)
            return true;
    return false;
}
