/* Whether a caller is a 32-bit program, which a FUSE request does not say. */
#ifndef MOUNT_CALLER_WORD_SIZE_H
#define MOUNT_CALLER_WORD_SIZE_H

#include "mount/caller/caller.h"

/* CALLER_NO for a thread of the kernel. */
enum caller_answer caller_is_32_bit(pid_t pid);

#endif
