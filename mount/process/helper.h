/* What mount(8) and umount(8) know lapsefs by, and expect of its helpers. */
#ifndef MOUNT_PROCESS_HELPER_H
#define MOUNT_PROCESS_HELPER_H

#define HELPER_SUBTYPE "lapsefs"
#define HELPER_MOUNT_TYPE "fuse." HELPER_SUBTYPE

/* Bad usage is 1, as base/usage.h has it. */
enum {
    HELPER_EXIT_SYSTEM = 2, /* no memory, or no process */
    HELPER_EXIT_FAILURE = 32,
};

#endif
