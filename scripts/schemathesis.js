import { join } from 'node:path'
import { log, progress, run, unlessCurrent } from './steps.js'

// It has an environment of its own, so that "npm test" does not pay for it.
const ENVIRONMENT = join('.cache', 'schemathesis')
const WANTED = ['schemathesis==4.32.5', 'hypothesis==6.177.3']

log.wantedPath = join('.cache', 'schemathesis.log')
await unlessCurrent(join(ENVIRONMENT, 'stamp'), [...WANTED, process.cwd()].join(' '), () => {
  progress('Installing schemathesis from PyPI')
  const pip = join(ENVIRONMENT, 'bin', 'pip')
  if (run('python3', '-m', 'venv', '--clear', ENVIRONMENT) && run(pip, 'install', '--quiet', ...WANTED)) return
  progress(
    `${log.end()}Could not install schemathesis. It needs Python's venv (python3-venv). Mend the error above, then try again.`,
  )
  process.exit(1)
})
