/** Holds the result of one check of "slapstack doctor". Its fields are part of the command's JSON output. */
export interface Diagnostic {
  topic: 'program' | 'port' | 'clock' | 'certificate' | 'cluster' | 'network' | 'limits'
  name: string
  status: 'ok' | 'warning' | 'error'
  found: string
  remedy?: string
}
