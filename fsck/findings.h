/* Counting and reporting what is found. */
#ifndef FSCK_FINDINGS_H
#define FSCK_FINDINGS_H

#include "fsck/check.h"

/* In check->findings, followed by the name and the text, each with its NUL. */
struct deferred_finding {
    enum fsck_kind kind;
    uint64_t ino;
};

/* A finding about a file, or about a name in a directory, is deferred: see fsck/paths.h. */
void findings_add(struct check *check, enum fsck_kind kind, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
void findings_add_file(struct check *check, enum fsck_kind kind, uint64_t ino, const char *format,
                       ...) __attribute__((format(printf, 4, 5)));
void findings_add_name(struct check *check, enum fsck_kind kind, uint64_t dir, struct name name,
                       const char *text);
void findings_progress(const struct check *check, const char *stage, uint64_t done, uint64_t total);

#endif
