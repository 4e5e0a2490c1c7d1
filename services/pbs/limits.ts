/** Bounds one export, transfer, import or other run of a program. */
export interface RunLimits {
  timeoutMs: number
  signal: AbortSignal
}
