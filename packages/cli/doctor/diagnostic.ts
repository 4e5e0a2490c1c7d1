export interface Checkup {
  topic: 'program' | 'port' | 'clock' | 'certificate' | 'cluster'
  name: string
  status: 'ok' | 'warning' | 'error'
  found: string
  remedy?: string
}
