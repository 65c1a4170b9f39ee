/* Making a segment's items from whatever is left of its image and its records. */
#ifndef FSCK_CONTENT_H
#define FSCK_CONTENT_H

#include "fsck/check.h"

void content_load(struct check *check, const struct fsck_segment *segment, struct content *content);
void content_free(struct content *content);

#endif
