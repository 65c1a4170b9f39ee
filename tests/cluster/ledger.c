#include "tests/cluster/ledger.h"

#include "tests/sim/verdict.h"

#include <inttypes.h>

static void clear(struct reign *reign)
{
    while (reign->count > 0)
        model_release(reign->commits[--reign->count].model);
    sim_free(reign->commits);
}

void ledger_init(struct ledger *ledger, struct point origin, struct model *model)
{
    *ledger = (struct ledger){.committed = origin};
    ledger_crown(ledger, origin.term, 0, (struct point){0, 0});
    ledger_commit(ledger, origin, model, false);
}

void ledger_destroy(struct ledger *ledger)
{
    for (size_t i = 0; i < ledger->count; i++)
        clear(&ledger->reigns[i]);
    sim_free(ledger->reigns);
}

struct reign *ledger_reign(const struct ledger *ledger, uint64_t term)
{
    for (size_t i = ledger->count; i-- > 0;) {
        if (ledger->reigns[i].term == term)
            return &ledger->reigns[i];
    }
    return NULL;
}

static struct reign *reign_of(const struct ledger *ledger, struct point point)
{
    struct reign *reign = ledger_reign(ledger, point.term);
    REQUIRE(reign && point.index > reign->base.index,
            "no primary made commit %" PRIu64 " in term %" PRIu64, point.index, point.term);
    return reign;
}

/* An only voter may take a term again if it crashed before anything of it was durable or sent. */
void ledger_crown(struct ledger *ledger, uint64_t term, uint64_t primary, struct point base)
{
    struct reign *reign = ledger_reign(ledger, term);
    if (reign) {
        REQUIRE(reign->primary == primary && ledger->committed.term != term && base.term != term,
                "term %" PRIu64 " has two primaries", term);
        clear(reign);
    } else {
        ledger->reigns = sim_reallocate(ledger->reigns, ++ledger->count * sizeof(*reign));
        reign = &ledger->reigns[ledger->count - 1];
    }
    *reign = (struct reign){.term = term, .primary = primary, .base = base};
}

void ledger_commit(struct ledger *ledger, struct point point, struct model *model, bool nosync)
{
    struct reign *reign = reign_of(ledger, point);
    REQUIRE(reign->count == 0 || reign->commits[reign->count - 1].index < point.index,
            "commit %" PRIu64 " was made twice in one term", point.index);
    reign->commits = sim_reallocate(reign->commits, ++reign->count * sizeof(*reign->commits));
    reign->commits[reign->count - 1] = (struct ledger_commit){point.index, model, nosync};
}

struct model *ledger_model(const struct ledger *ledger, struct point point)
{
    for (;;) {
        const struct reign *reign = reign_of(ledger, point);
        for (size_t i = reign->count; i-- > 0;) {
            if (reign->commits[i].index <= point.index)
                return reign->commits[i].model;
        }
        point = reign->base;
    }
}

bool ledger_leads_to(const struct ledger *ledger, struct point early, struct point late)
{
    while (late.term > early.term)
        late = reign_of(ledger, late)->base;
    return late.term == early.term && early.index <= late.index;
}

void ledger_mark_committed(struct ledger *ledger, struct point point, const char *what)
{
    const struct point known = ledger->committed;
    const bool later = point.index > known.index;
    REQUIRE(point.index == 0 ||
                ledger_leads_to(ledger, later ? known : point, later ? point : known),
            "commit %" PRIu64 " of term %" PRIu64 " is %s, but committed commit %" PRIu64
            " of term %" PRIu64 " is of another history",
            point.index, point.term, what, known.index, known.term);
    if (later)
        ledger->committed = point;
}
