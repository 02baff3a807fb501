/* What the dynamic linker does with the object that the library is in. */
#ifndef DM_OS_LOADER_H
#define DM_OS_LOADER_H

/* Makes dlclose leave it loaded. A plugin that links the static library has no such flag. */
void dm_loader_pin(void);

#endif
