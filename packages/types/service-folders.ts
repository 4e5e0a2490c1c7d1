/** The folders under a partition's `etc` that hold services. SlapOS profiles use both spellings. */
export const SERVICE_FOLDERS: readonly string[] = ['service', 'services']
