import { useMutation } from '@tanstack/react-query'
import { type FormEvent, type ReactNode, useEffect, useId, useRef, useState } from 'react'
import type { WaitOptions } from '#client/workflows/waiting'
import { describeError } from '#runtime/errors'
import { HOUR } from '#runtime/time'
import { refreshLive } from '../data/queries.ts'
import { Input } from './inputs.tsx'
import { announce } from './notices.tsx'
import { Problem } from './page.tsx'

interface Trigger {
  label: string
  /** Tells apart the buttons of a table's rows. */
  of?: string
  icon?: ReactNode
  look?: 'primary' | 'danger' | 'quiet'
}

function TriggerButton({
  label,
  of,
  icon,
  look,
  ...rest
}: Trigger & { onClick(): void; 'aria-busy'?: boolean }): ReactNode {
  return (
    <button type="button" className={look} aria-label={of && `${label} ${of}`} {...rest}>
      {icon} {label}
    </button>
  )
}

/** Acts at once. `run` may return what to announce. */
export function ActionButton({ run, ...trigger }: Trigger & { run(): Promise<string | undefined> }): ReactNode {
  const { mutate, isPending } = useMutation({
    mutationFn: run,
    onSuccess: (text) => text && announce('ok', text),
    onError: (error) => announce('error', describeError(error)),
    onSettled: refreshLive,
  })
  return <TriggerButton {...trigger} aria-busy={isPending} onClick={() => isPending || mutate()} />
}

/** The named inputs of a dialog. An empty or unticked one is absent. */
export type Answers = Record<string, string | undefined>

interface Question {
  title: string
  confirm: string
  isDangerous?: boolean
  /** What must be typed first. */
  guard?: string
  /** Text is announced. Anything else takes the place of the question, until the dialog is closed. */
  run(answers: Answers, patience: WaitOptions): Promise<ReactNode>
  children?: ReactNode
}

function Dialog({
  title,
  confirm,
  isDangerous,
  guard,
  run,
  children,
  onClose,
}: Question & { onClose(): void }): ReactNode {
  const id = useId()
  const dialog = useRef<HTMLDialogElement>(null)
  const cancel = useRef<HTMLButtonElement>(null)
  const [typed, setTyped] = useState('')
  const [awaited, setAwaited] = useState('')
  const close = (): void => dialog.current?.close()
  useEffect(() => {
    dialog.current?.showModal()
    // A stray key must give no consent.
    if (isDangerous && guard === undefined) cancel.current?.focus()
  }, [isDangerous, guard])
  const { mutate, isPending, error, data } = useMutation({
    mutationFn: (answers: Answers) => run(answers, { timeoutMs: HOUR, onWait: setAwaited }),
    onSuccess: (outcome) => {
      refreshLive()
      if (typeof outcome !== 'string') return
      announce('ok', outcome)
      close()
    },
    // The work goes on when its dialog is closed, and its failure must still be seen.
    onError: (failure) => dialog.current || announce('error', describeError(failure)),
  })
  const result = typeof data === 'string' ? undefined : data
  const isGuarded = guard !== undefined && typed.trim() !== guard.trim()

  function submit(event: FormEvent<HTMLFormElement>): void {
    event.preventDefault()
    const given = [...new FormData(event.currentTarget)].filter(([, value]) => value !== '')
    if (!isPending) mutate(Object.fromEntries(given.map(([name, value]) => [name, `${value}`])))
  }

  return (
    <dialog ref={dialog} aria-labelledby={id} onClose={onClose}>
      <form className="stack" onSubmit={submit}>
        <h2 id={id}>{title}</h2>
        {result ?? children}
        {guard !== undefined && (
          <Input label="Type its name to confirm" value={typed} onChange={(event) => setTyped(event.target.value)} />
        )}
        <Problem error={error} />
        {isPending && (
          <p role="status" className="muted verbatim">
            {awaited || 'Working…'} You can close this, but keep the tab open.
          </p>
        )}
        <div className="row end">
          <button ref={cancel} type="button" onClick={close}>
            {result || isPending ? 'Close' : 'Cancel'}
          </button>
          {!result && (
            <button
              type="submit"
              className={isDangerous ? 'primary danger' : 'primary'}
              disabled={isGuarded}
              aria-busy={isPending}
            >
              {confirm}
            </button>
          )}
        </div>
      </form>
    </dialog>
  )
}

/** A button that asks first. */
export function ActionDialog({ label, of, icon, look, ...question }: Trigger & Question): ReactNode {
  const [isOpen, setOpen] = useState(false)
  return (
    <>
      <TriggerButton {...{ label, of, icon, look }} onClick={() => setOpen(true)} />
      {isOpen && <Dialog {...question} onClose={() => setOpen(false)} />}
    </>
  )
}
