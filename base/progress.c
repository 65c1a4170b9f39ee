#include "base/progress.h"

#include "base/monotonic.h"
#include "base/util.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define REDRAW_NS (100 * NS_PER_MS)
#define ERASE_LINE "\r\033[K"

void progress_start(struct progress *progress, const char *label)
{
    const char *term = getenv("TERM");
    *progress = (struct progress){
        .label = label,
        .due_ns = monotonic_ns() + REDRAW_NS,
        .terminal = isatty(STDERR_FILENO) && !(term && strcmp(term, "dumb") == 0),
    };
}

void progress_update(struct progress *progress, uint64_t done, uint64_t total)
{
    if (!progress->terminal)
        return;
    const uint64_t now_ns = monotonic_ns();
    if (now_ns < progress->due_ns)
        return;
    progress->due_ns = now_ns + REDRAW_NS;
    progress->drawn = true;
    if (total == 0)
        (void)fprintf(stderr, ERASE_LINE "%s: %" PRIu64, progress->label, done);
    else
        (void)fprintf(stderr, ERASE_LINE "%s: %u%%", progress->label,
                      (unsigned)(100.0 * (double)min_u64(done, total) / (double)total));
}

void progress_clear(struct progress *progress)
{
    if (progress->drawn)
        (void)fputs(ERASE_LINE, stderr);
    progress->drawn = false;
}
