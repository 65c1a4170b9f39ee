#include "cli/run/process/descriptors.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sysmacros.h>

enum {
    PROC_PATH_BYTES = 64
};

int descriptor_read(pid_t pid, int number, struct descriptor *descriptor)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/fd/%d", pid, number);
    struct stat link; /* its mode tells how the file was opened */
    struct statx *file = &descriptor->file;
    if (lstat(path, &link) < 0 ||
        statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_BASIC_STATS, file) < 0)
        return -errno;
    descriptor->number = number;
    descriptor->device = makedev(file->stx_dev_major, file->stx_dev_minor);
    descriptor->access = O_RDONLY;
    if (link.st_mode & S_IWUSR)
        descriptor->access = link.st_mode & S_IRUSR ? O_RDWR : O_WRONLY;
    return 0;
}

int descriptors_any(pid_t pid, bool (*visit)(void *context, const struct descriptor *descriptor),
                    void *context)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/fd", pid);
    DIR *listing = opendir(path);
    if (!listing)
        return -errno;
    int result = 0;
    for (const struct dirent *entry; result == 0 && (entry = readdir(listing));) {
        struct descriptor descriptor = {0};
        if (entry->d_name[0] != '.' &&
            descriptor_read(pid, (int)strtol(entry->d_name, NULL, 10), &descriptor) == 0)
            result = visit(context, &descriptor);
    }
    (void)closedir(listing);
    return result;
}
