/* One line on standard error that shows how far long work has come. It appears only on a terminal,
 * and only once the work has lasted long enough for someone to wonder. */
#ifndef BASE_PROGRESS_H
#define BASE_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

struct progress {
    const char *label;
    uint64_t due_ns; /* of the next redraw */
    bool terminal;
    bool drawn;
};

/* `label` must outlive the work. */
void progress_start(struct progress *progress, const char *label);

/* Cheap enough to call for every item. A `total` of 0 is unknown, and shows `done` as a count. */
void progress_update(struct progress *progress, uint64_t done, uint64_t total);

/* Erases the line: at the end, and before other output. A later update draws it again. */
void progress_clear(struct progress *progress);

#endif
