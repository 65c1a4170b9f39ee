/* The status reports of LAPSEFS_IOC_REPORT. */
#ifndef MOUNT_IOCTL_STATUS_H
#define MOUNT_IOCTL_STATUS_H

#include "base/buffer.h"

struct server;

struct figure {
    char type; /* 'g' gauge or 'c' counter */
    const char *key;
    uint64_t value;
};

int status_add_text(struct buffer *out, const char *key, const char *value);
int status_add_figures(struct buffer *out, const struct figure *figures, size_t count);

int status_report(const struct server *server, struct buffer *out);
int status_transactions(const struct server *server, uint32_t uid, struct buffer *out);

#endif
