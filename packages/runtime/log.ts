import { type Logger, pino } from 'pino'

export type { Logger }

export function createLogger(name: string): Logger {
  return pino({
    name,
    level: process.env.SLAPSTACK_LOG_LEVEL ?? 'info',
    base: { pid: process.pid },
    timestamp: pino.stdTimeFunctions.isoTime,
  })
}
