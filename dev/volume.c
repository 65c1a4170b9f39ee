#include "dev/volume.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

enum {
    REPORTS_MAX = 100, /* of each kind, so that a dying disk does not flood the system log */
};

void volume_report(const struct volume *volume, const char *format, ...)
{
    char line[sizeof(struct error) + 128];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    if (volume->settings && volume->settings->report)
        volume->settings->report(volume->settings->report_context, line);
}

void volume_fail(struct volume *volume, int code, const char *doing)
{
    if (volume->failure)
        return;
    volume->failure = error_system(&volume->failure_reason, code, "%s failed", doing);
    volume_report(volume, "%s; the store is now read-only: mend the cause, then mount it again",
                  volume->failure_reason.text);
    waits_wake_all(&volume->waits);
}

void volume_shut_down(struct volume *volume)
{
    if (volume->failure)
        return;
    volume->is_shut_down = true;
    volume->failure = error_set(&volume->failure_reason, -ESHUTDOWN, "shut down on request");
    volume_report(volume, "%s; the store is read-only until it is mounted again",
                  volume->failure_reason.text);
    waits_wake_all(&volume->waits);
}

void volume_note_repair(struct volume *volume, uint64_t block)
{
    if (volume->blocks_repaired++ < REPORTS_MAX)
        volume_report(volume,
                      "block %" PRIu64 " is damaged, and its redundancy made up for it; "
                      "lapsefs scrub or fsck.lapsefs -p rewrites it",
                      block);
}

void volume_note_damage(struct volume *volume, const char *what, uint64_t block)
{
    if (volume->damage_found++ < REPORTS_MAX)
        volume_report(volume, "%s at block %" PRIu64 " is damaged; run fsck.lapsefs", what, block);
}

void volume_drain(struct volume *volume)
{
    while (volume->transfers > 0)
        dev_poll(volume->dev, true);
}
