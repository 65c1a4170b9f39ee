#include "fsck/findings.h"

#include <stdarg.h>
#include <stdio.h>

enum {
    TEXT_BYTES_MAX = 256
};

/* Returns whether anybody wants to hear of it. */
static bool count(struct check *check, enum fsck_kind kind)
{
    assert(kind < FSCK_KINDS);
    if (kind != FSCK_NOTE) {
        check->counts.of[kind]++;
        check->counts.total++;
        check->counts.lossy += kind >= FSCK_LOST_COMMITS;
    }
    return check->options->report && !check->is_recheck && !check->failure;
}

void findings_add(struct check *check, enum fsck_kind kind, const char *format, ...)
{
    if (!count(check, kind))
        return;
    char text[TEXT_BYTES_MAX];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    check->options->report(check->options->context, &(struct fsck_finding){kind, NULL, text});
}

void findings_add_name(struct check *check, enum fsck_kind kind, uint64_t dir, struct name name,
                       const char *text)
{
    if (!count(check, kind))
        return;
    fsck_append(check, &check->findings, &(struct deferred_finding){kind, dir},
                sizeof(struct deferred_finding));
    fsck_append(check, &check->findings, name.bytes, strnlen(name.bytes, name.length));
    fsck_append(check, &check->findings, "", 1);
    fsck_append(check, &check->findings, text, strlen(text) + 1);
}

void findings_add_file(struct check *check, enum fsck_kind kind, uint64_t ino, const char *format,
                       ...)
{
    char text[TEXT_BYTES_MAX];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    findings_add_name(check, kind, ino, name_of(""), text);
}

void findings_progress(const struct check *check, const char *stage, uint64_t done, uint64_t total)
{
    if (check->options->progress)
        check->options->progress(check->options->context, stage, done, total);
}
