/* A forked child takes over its parent's records, less what belonged to the parent's threads. */
#ifndef DM_PAGER_ADOPT_H
#define DM_PAGER_ADOPT_H

/* Once it has been handed the files. */
void dm_adopt_records(void);

#endif
