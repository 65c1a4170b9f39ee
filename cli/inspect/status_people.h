/* lapsefs status for people: the keys that matter, a subject a line. */
#ifndef CLI_INSPECT_STATUS_PEOPLE_H
#define CLI_INSPECT_STATUS_PEOPLE_H

#include "cli/inspect/status.h"

void status_print_for_people(const struct status *status);

#endif
